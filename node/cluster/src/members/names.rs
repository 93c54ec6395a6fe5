//! Names that people type, of sites and of peers. They match whatever their case and spacing.

/// What is left of a name when its case and its white space are ignored.
pub fn folded(name: &str) -> String {
    // Upper case comes first, so that "Straße" and "STRASSE" meet.
    name.chars()
        .filter(|letter| !letter.is_whitespace())
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::folded;

    #[test]
    fn case_and_spacing_make_no_difference_and_all_else_does() {
        for (a, b) in [("Office", "office"), (" Main  Office\t", "mainoffice"), ("Straße", "STRASSE"), ("\u{a0}", "")]
        {
            assert_eq!(folded(a), folded(b));
        }
        assert_ne!(folded("office 1"), folded("office 2"));
    }
}
