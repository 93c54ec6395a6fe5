//! Putting paths and names into unit files, so that systemd reads back exactly what was meant.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

const MAX_NAME: usize = 255;

/// For a setting that takes the rest of its line, such as `Where=`.
pub fn value(text: impl AsRef<OsStr>) -> Result<String> {
    let text = text.as_ref();
    let fits = |text: &&str| !text.contains(char::is_control) && text.trim() == *text && !text.ends_with('\\');
    let text = text.to_str().filter(fits).with_context(|| {
        format!("a unit file cannot hold {text:?}; use UTF-8 with no control character, and no space or \\ at the end")
    })?;
    Ok(text.replace('%', "%%"))
}

/// For one word of a setting that takes several, such as `Environment=`.
pub fn word(text: impl AsRef<OsStr>) -> Result<String> {
    let text = value(text)?;
    let plain = text.chars().all(|letter| letter.is_ascii_alphanumeric() || "/-_.=".contains(letter));
    Ok(if plain { text } else { format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")) })
}

/// The name that systemd requires of the unit for a mount point, which is absolute and has no `.` or `..`.
pub fn name(dir: &Path, suffix: &str) -> Result<String> {
    let mut name = String::new();
    for &byte in dir.strip_prefix("/").unwrap_or(dir).as_os_str().as_bytes() {
        match byte {
            b'/' => name.push('-'),
            b'.' if !name.is_empty() => name.push('.'),
            b':' | b'_' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => name.push(byte.into()),
            _ => write!(name, "\\x{byte:02x}")?,
        }
    }
    ensure!(!name.is_empty(), "a volume cannot be mounted at /");
    write!(name, ".{suffix}")?;
    ensure!(name.len() <= MAX_NAME, "{dir:?} is too long for systemd to name a unit after; choose a shorter path");
    Ok(name)
}

/// `template` with these values, already escaped, for the settings of these names.
pub fn fill(template: &str, settings: &[(&str, &str)]) -> String {
    let fill = |line: &str| match settings
        .iter()
        .find(|(key, _)| line.split_once('=').is_some_and(|(name, _)| name == *key))
    {
        Some((key, value)) => format!("{key}={value}\n"),
        None => format!("{line}\n"),
    };
    template.lines().map(fill).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_s_unit_has_the_name_that_systemd_escape_gives() {
        let name = |dir: &str| name(Path::new(dir), "mount");
        assert_eq!(name("/.a/caf\u{e9} 1-2/.b").unwrap(), "\\x2ea-caf\\xc3\\xa9\\x201\\x2d2-.b.mount");
        assert!(name("/").is_err() && name(&"/\u{e9}".repeat(40)).is_err());
    }

    #[test]
    fn a_name_can_add_no_line_and_no_specifier_to_a_unit() {
        assert_eq!(value("/mnt/100%h").unwrap(), "/mnt/100%%h");
        assert_eq!(word("A=/my \"own\"").unwrap(), r#""A=/my \"own\"""#);
        assert!(["a\nExecStart=b", "a\\", "a "].iter().all(|text| value(text).is_err()));
    }
}
