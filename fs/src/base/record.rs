//! The envelope of every stored record and wire message: a version byte, then the value in postcard.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{Error, Result};

/// A type with a stored or transmitted form.
pub trait Record: Serialize + DeserializeOwned {
    /// The record's name in error messages.
    const NAME: &'static str;
    /// Raise this when the type's form changes, and read the older forms in [`Record::migrate`].
    const VERSION: u8 = 1;

    /// Reads the form of an earlier version.
    fn migrate(_version: u8, _body: &[u8]) -> Option<Self> {
        None
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(128);
        out.push(Self::VERSION);
        postcard::to_extend(self, out).expect("records hold only sequences of known length")
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let value = match bytes.split_first() {
            Some((&found, _)) if found > Self::VERSION => {
                return Err(Error::Newer { what: Self::NAME.into(), found, known: Self::VERSION });
            }
            Some((&found, body)) if found < Self::VERSION => Self::migrate(found, body),
            Some((_, body)) => match postcard::take_from_bytes(body) {
                Ok((value, [])) => Some(value),
                _ => None,
            },
            None => None,
        };
        value.ok_or_else(|| Error::damaged(Self::NAME))
    }
}

/// Implements [`Record`] at version 1 for each `Type => "name"`.
#[macro_export]
macro_rules! records {
    ($($type:ty => $name:literal),+ $(,)?) => {
        $(impl $crate::record::Record for $type {
            const NAME: &'static str = $name;
        })+
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct Sample(u32, String);
    records!(Sample => "a sample");

    #[test]
    fn a_newer_version_is_refused_by_name() {
        let mut bytes = Sample(7, "x".into()).encode();
        assert_eq!(Sample::decode(&bytes), Ok(Sample(7, "x".into())));
        bytes[0] = 2;
        let message = Sample::decode(&bytes).unwrap_err().to_string();
        assert!(message.contains("a sample has format version 2"), "{message}");
    }

    #[test]
    fn short_and_overlong_records_are_damaged() {
        let mut bytes = Sample(7, "x".into()).encode();
        for len in 0..bytes.len() {
            assert!(matches!(Sample::decode(&bytes[..len]), Err(Error::Damaged(_))));
        }
        bytes.push(0);
        assert!(matches!(Sample::decode(&bytes), Err(Error::Damaged(_))));
    }
}
