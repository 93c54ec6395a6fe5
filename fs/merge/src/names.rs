//! The names of conflict copies, and the names that make files a unit.

pub const MAX_NAME: usize = 255;

/// What SQLite adds to a database's name for the files that belong to it.
pub const COMPANION_SUFFIXES: [&[u8]; 3] = [b"-journal", b"-shm", b"-wal"];

const REPOSITORY: &[u8] = b".git";
const MARKER: &[u8] = b".conflict-";
const MAX_LABEL: usize = 96;
const MAX_EXTENSION: usize = 32;

/// Whether a directory of this name is a unit: `.git`, or a bare `NAME.git`. One that a conflict has set aside still is one.
pub fn is_repository(name: &[u8]) -> bool {
    name.ends_with(REPOSITORY) || name.strip_prefix(REPOSITORY).is_some_and(|rest| rest.starts_with(MARKER))
}

/// The name of the database that a file of this name would belong to.
pub fn database_of(name: &[u8]) -> Option<&[u8]> {
    let strip = |name| COMPANION_SUFFIXES.iter().find_map(|suffix| <[u8]>::strip_suffix(name, *suffix));
    strip(name).filter(|database| strip(database).is_none())
}

/// `NAME.conflict-LABEL.EXT`, with a number after the label from the second `attempt` on. A copy's own label is
/// replaced, so names do not grow. There is always room left for a companion's suffix.
pub(crate) fn conflict_name(name: &[u8], label: &str, attempt: u64) -> Vec<u8> {
    let dot = name.iter().rposition(|&byte| byte == b'.');
    let dot = dot.filter(|&dot| dot > 0 && name.len() - dot <= MAX_EXTENSION && !name[dot..].starts_with(MARKER));
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let stem = &stem[..stem.windows(MARKER.len()).rposition(|part| part == MARKER).unwrap_or(stem.len())];

    let label = label.replace(|c: char| c == '/' || c == '.' || c.is_control(), "_");
    let number = if attempt > 1 { format!("-{attempt}") } else { String::new() };
    let tail = [MARKER, shortened(label.as_bytes(), MAX_LABEL), number.as_bytes(), extension].concat();
    [shortened(stem, MAX_NAME - COMPANION_SUFFIXES[0].len() - tail.len()), &tail].concat()
}

/// At most `limit` bytes, which do not end within a UTF-8 character.
fn shortened(text: &[u8], limit: usize) -> &[u8] {
    let is_boundary = |&end: &usize| text.get(end).is_none_or(|byte| byte & 0xc0 != 0x80);
    let limit = limit.min(text.len());
    &text[..(limit.saturating_sub(3)..=limit).rev().find(is_boundary).unwrap_or(limit)]
}

/// The name that a conflict copy was set aside from, and its label with any number. `None` for any other name.
pub fn parse_conflict_name(name: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let marker = name.windows(MARKER.len()).rposition(|part| part == MARKER)?;
    let rest = &name[marker + MARKER.len()..];
    let (label, extension) = rest.split_at(rest.iter().position(|&byte| byte == b'.').unwrap_or(rest.len()));
    Some(([&name[..marker], extension].concat(), label))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(name: &str, label: &str, attempt: u64) -> String {
        String::from_utf8(conflict_name(name.as_bytes(), label, attempt)).unwrap()
    }

    #[test]
    fn a_copy_keeps_its_extension_and_has_one_label() {
        assert_eq!(named("a.txt", "pc-1", 1), "a.conflict-pc-1.txt");
        assert_eq!(named(".git", "pc-1", 1), ".git.conflict-pc-1");
        assert_eq!(named("a.conflict-pc-1.txt", "pc-2", 2), "a.conflict-pc-2-2.txt");
        assert_eq!(named("a.conflict-pc-1", "../b\n", 1), "a.conflict-___b_");
    }

    #[test]
    fn a_long_name_is_cut_between_characters_and_leaves_room_for_a_journal() {
        let name = named(&format!("{}.db", "語".repeat(84)), &"é".repeat(200), u64::MAX);
        assert!(name.ends_with(".db") && name.starts_with('語') && name.len() + "-journal".len() <= MAX_NAME);
    }
}
