//! A volume's secret, and the recovery phrase that writes it down.

use bip39::{Language, Mnemonic};
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::error::Result;

const WORDS: usize = 24;

/// The one secret from which all of a volume's keys are derived.
#[derive(Clone, ZeroizeOnDrop, Serialize, Deserialize)]
pub struct Secret([u8; 32]);

/// Why a phrase was refused. No message repeats a word, because messages end up in logs.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PhraseError {
    #[error("a recovery phrase has {WORDS} words, and this one has {0}; enter it again")]
    Length(usize),
    #[error("word {0} of the recovery phrase is not in the word list; check its spelling")]
    UnknownWord(usize),
    #[error("the recovery phrase fails its checksum; a word is wrong or out of order")]
    Checksum,
}

impl Secret {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    pub fn phrase(&self) -> Zeroizing<String> {
        Zeroizing::new(Mnemonic::from_entropy(&self.0).expect("256 bits is a valid length").to_string())
    }

    /// Reads a phrase as people write it: in any case, with any separators, numbered or not.
    pub fn from_phrase(text: &str) -> Result<Self, PhraseError> {
        let text = Zeroizing::new(text.to_lowercase());
        let words = words_in_order(&text);
        if words.len() != WORDS {
            return Err(PhraseError::Length(words.len()));
        }
        let plain = Zeroizing::new(words.join(" "));
        let mnemonic = Mnemonic::parse_in_normalized(Language::English, &plain).map_err(|error| match error {
            bip39::Error::UnknownWord(position) => PhraseError::UnknownWord(position + 1),
            _ => PhraseError::Checksum,
        })?;
        let entropy = Zeroizing::new(mnemonic.to_entropy());
        entropy.as_slice().try_into().map(Self).map_err(|_| PhraseError::Checksum)
    }

    /// The key for one purpose. A purpose is part of the stored format: never change one.
    pub fn derive(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(blake3::derive_key(purpose, &self.0))
    }
}

/// A phrase written in columns reads 1, 13, 2, 14 and so on, so numbers decide where every word has its own.
fn words_in_order(text: &str) -> Vec<&str> {
    let mut words: Vec<(Option<usize>, &str)> = Vec::new();
    let mut rest = text;
    while let Some(start) = rest.find(char::is_alphabetic) {
        let (before, after) = rest.split_at(start);
        let (word, after) = after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        words.push((before.trim_matches(|c: char| !c.is_ascii_digit()).parse().ok(), word));
        rest = after;
    }
    let mut sorted = words.clone();
    sorted.sort_by_key(|(number, _)| *number);
    let numbered = sorted.iter().zip(1..).all(|((number, _), place)| *number == Some(place));
    if numbered { sorted } else { words }.into_iter().map(|(_, word)| word).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> (Secret, Vec<String>) {
        let secret = Secret(std::array::from_fn(|i| (i * 7) as u8));
        let words = secret.phrase().split(' ').map(String::from).collect();
        (secret, words)
    }

    #[test]
    fn a_phrase_is_read_however_it_was_written_down() {
        let (secret, words) = sample();
        let numbered = |i: usize, mark: &str| format!("{}{mark}{}", i + 1, words[i]);
        let forms = [
            words.join(" ").to_uppercase(),
            format!("\u{feff}  {}\r\n", words.join("  \r\n\t")),
            words.join(", "),
            (0..24).map(|i| numbered(i, ". ") + "\n").collect(),
            (0..24).map(|i| numbered(i, ")") + " ").collect(),
            (0..12).map(|i| format!("{}\t{}\n", numbered(i, " "), numbered(i + 12, " "))).collect(),
        ];
        for form in forms {
            assert_eq!(Secret::from_phrase(&form).unwrap().0, secret.0, "{form}");
        }
    }

    #[test]
    fn each_slip_in_a_phrase_is_named() {
        let (_, mut words) = sample();
        let error = |words: &[String]| Secret::from_phrase(&words.join(" ")).err();
        assert_eq!(error(&words[1..]), Some(PhraseError::Length(23)));
        words.swap(2, 3);
        assert_eq!(error(&words), Some(PhraseError::Checksum));
        words[4] = "zzzz".into();
        assert_eq!(error(&words), Some(PhraseError::UnknownWord(5)));
    }
}
