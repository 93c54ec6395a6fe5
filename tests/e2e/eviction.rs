//! A local copy goes only after its holders have confirmed theirs.
