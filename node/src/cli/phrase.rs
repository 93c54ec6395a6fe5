//! Showing a recovery phrase to a person, and taking it as they type it.
//!
//! Words appear only on a terminal. An error gives a word's number alone, because errors end up in logs.

use std::fmt::Write as _;
use std::io::{BufRead, IsTerminal, Read, Write};

use anyhow::{Context, Result, ensure};
use bip39::Language;
use p2pfs_fs::{PhraseError, Secret};
use serde_json::json;
use zeroize::Zeroizing;

use super::Output;
use crate::control::client::Client;
use crate::control::protocol::Command;

const MAX_TYPED: u64 = 8 << 10;
const WORDS: usize = 24;
const ROWS: usize = 6;
/// No two words of the list start with the same four letters.
const ENOUGH_LETTERS: usize = 4;
const MAX_SUGGESTIONS: usize = 4;
/// A word that takes more edits than this to reach is not suggested.
const MAX_SLIPS: usize = 2;

/// Unlike other results, a phrase that nobody has read is a failure.
pub(super) fn print(name: &str, phrase: String, out: Output) -> Result<()> {
    let phrase = Zeroizing::new(phrase);
    let text = Zeroizing::new(if out.json {
        json!({ "name": name, "phrase": *phrase }).to_string()
    } else if std::io::stdout().is_terminal() {
        grid(&phrase)
    } else {
        phrase.to_string()
    });
    writeln!(std::io::stdout(), "{}", *text)
        .with_context(|| format!("cannot print the recovery phrase; get it with `p2pfs volume phrase {name}`"))?;
    out.hint("Write these words down, and keep them away from this machine. Nothing else restores the volume.");
    out.hint(&format!("`p2pfs volume phrase {name} --verify` checks what you have written."));
    Ok(())
}

pub(super) fn verify(name: &str, node: &Client, out: Output) -> Result<()> {
    let own = Zeroizing::new(node.call::<String>(Command::Phrase { name: name.into() })?);
    ensure!(
        read()?.phrase() == own,
        "that is a recovery phrase, but not the one of {name}; `p2pfs volume phrase {name}` prints the right one"
    );
    out.print(&json!({ "name": name, "verified": true }), |_| format!("That is the recovery phrase of {name}."))
}

/// Reads a phrase from standard input. At a terminal, each word that is not in the list can be typed again.
pub(super) fn read() -> Result<Secret> {
    let at_terminal = std::io::stdin().is_terminal();
    if at_terminal {
        eprint!("Recovery phrase: ");
    }
    let (mut input, mut typed) = (std::io::stdin().lock().take(MAX_TYPED), Typed::default());
    // A file is read to its end, and a terminal until there are enough words or an empty line.
    while let Some(line) = read_line(&mut input)? {
        typed.add(&line);
        if at_terminal && (line.trim().is_empty() || typed.words.len() >= WORDS) {
            break;
        }
    }
    while matches!(typed.secret(), Err(PhraseError::UnknownWord(_)))
        && std::io::stderr().is_terminal()
        && let Some(word) = typed.first_unknown()
    {
        eprintln!("\"{word}\" is not in the word list.{}", suggest(word));
        if !at_terminal {
            break;
        }
        eprint!("Type that word again, or nothing to give up: ");
        let Some(line) = read_line(&mut input)?.filter(|line| !line.trim().is_empty()) else { break };
        let mut again = Typed::default();
        again.add(&line);
        if let [(_, corrected)] = &mut again.words[..] {
            std::mem::swap(word, corrected);
        }
    }
    Ok(typed.secret()?)
}

/// The next line in lower case, with a space for all that cannot be part of a phrase.
fn read_line(input: &mut impl BufRead) -> Result<Option<Zeroizing<String>>> {
    let mut bytes = Zeroizing::new(Vec::new());
    let len = input.read_until(b'\n', &mut bytes).context("cannot read the recovery phrase")?;
    // Dropping zeros reads UTF-16 too, since the words are ASCII.
    let letters = bytes.iter().filter(|&&byte| byte != 0).map(|byte| match byte.is_ascii() {
        true => byte.to_ascii_lowercase() as char,
        false => ' ',
    });
    Ok((len > 0).then(|| Zeroizing::new(letters.collect())))
}

/// The words so far, each after whatever stood before it, such as its number.
#[derive(Default)]
struct Typed {
    words: Zeroizing<Vec<(String, String)>>,
    gap: String,
}

impl Typed {
    fn add(&mut self, mut text: &str) {
        while let Some(start) = text.find(|letter: char| letter.is_ascii_alphabetic()) {
            let (gap, rest) = text.split_at(start);
            let end = rest.find(|letter: char| !letter.is_ascii_alphabetic()).unwrap_or(rest.len());
            self.words.push((std::mem::take(&mut self.gap) + gap, rest[..end].into()));
            text = &rest[end..];
        }
        self.gap += text;
    }

    fn first_unknown(&mut self) -> Option<&mut String> {
        self.words.iter_mut().map(|(_, word)| word).find(|word| complete(word).is_none())
    }

    fn secret(&self) -> Result<Secret, PhraseError> {
        let parts = self.words.iter().flat_map(|(gap, word)| [gap, complete(word).unwrap_or(word)]);
        Secret::from_phrase(&Zeroizing::new(parts.collect::<String>()))
    }
}

/// The word of the list that this is, or of which it is at least the first four letters.
fn complete(typed: &str) -> Option<&'static str> {
    let mut candidates = Language::English.words_by_prefix_iter(typed);
    candidates.find(|word| *word == typed || typed.len() >= ENOUGH_LETTERS)
}

/// A sentence that offers the nearest words of the list, or nothing if none is near.
fn suggest(typed: &str) -> String {
    let slips = |word: &str| strsim::damerau_levenshtein(typed, word);
    let mut near: Vec<&str> = Language::English.word_list().to_vec();
    let least = near.iter().map(|word| slips(word)).min().filter(|&least| least <= MAX_SLIPS);
    near.retain(|word| Some(slips(word)) == least);
    // People are surest of how a word starts.
    near.sort_by_key(|word| std::cmp::Reverse(word.bytes().zip(typed.bytes()).take_while(|(a, b)| a == b).count()));
    near.truncate(MAX_SUGGESTIONS);
    if near.is_empty() { String::new() } else { format!(" Did you mean \"{}\"?", near.join("\" or \"")) }
}

/// Numbers the words down the columns.
fn grid(phrase: &str) -> String {
    let mut text = String::new();
    for row in 0..ROWS {
        for (word, number) in phrase.split(' ').zip(1..).skip(row).step_by(ROWS) {
            let _ = write!(text, "{number:>2}. {word:<11}");
        }
        text.truncate(text.trim_end().len());
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn typed(text: &str) -> Result<String, PhraseError> {
        let mut typed = Typed::default();
        text.split_inclusive('\n').for_each(|line| typed.add(line));
        typed.secret().map(|secret| secret.phrase().to_string())
    }

    #[test]
    fn every_word_is_known_by_its_first_four_letters_and_a_slip_after_them_is_no_word() {
        for word in Language::English.word_list() {
            for len in ENOUGH_LETTERS.min(word.len())..=word.len() {
                assert_eq!(complete(&word[..len]), Some(*word));
            }
        }
        assert_eq!(["aba", "abandom", "abandoned"].map(complete), [None; 3]);
    }

    #[test]
    fn the_grid_is_read_back_whole_or_abbreviated() {
        let phrase = bip39::Mnemonic::from_entropy(&std::array::from_fn::<u8, 32, _>(|i| i as u8 * 7)).unwrap();
        let short: Vec<&str> = phrase.words().map(|word| &word[..word.len().min(ENOUGH_LETTERS)]).collect();
        for text in [grid(&phrase.to_string()), grid(&short.join(" ")), short.join("\n")] {
            assert_eq!(typed(&text), Ok(phrase.to_string()), "{text}");
        }
        assert_eq!(typed(&grid(&phrase.to_string()).replace(" 7. ", " 7. qq")), Err(PhraseError::UnknownWord(7)));
    }

    #[test]
    fn only_near_words_are_suggested() {
        assert_eq!(suggest("abadnon"), " Did you mean \"abandon\"?");
        assert_eq!(suggest("absurb"), " Did you mean \"absurd\" or \"absorb\"?");
        assert_eq!(suggest("qqqqqq"), "");
    }
}
