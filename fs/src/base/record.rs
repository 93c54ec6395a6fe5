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
            Some((_, body)) => decode_whole(body),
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

/// Implements [`Record`] for a type that has one more field in a shared volume, and skips that `Option` in serde.
///
/// Without the field the record has version 1, which every release reads. With it, it has version 2 and ends with it.
#[macro_export]
macro_rules! record_with_extension {
    ($type:ty => $name:literal, $field:ident) => {
        impl $crate::record::Record for $type {
            const NAME: &'static str = $name;
            const VERSION: u8 = 2;

            fn encode(&self) -> Vec<u8> {
                $crate::record::encode_extended(self, self.$field.as_ref())
            }

            fn decode(bytes: &[u8]) -> $crate::Result<Self> {
                let (mut record, extension) = $crate::record::decode_extended::<Self, _>(bytes)?;
                record.$field = extension;
                Ok(record)
            }
        }
    };
}

#[doc(hidden)]
pub fn encode_extended(record: &impl Record, extension: Option<&impl Serialize>) -> Vec<u8> {
    let encoded = match extension {
        Some(extension) => postcard::to_extend(&(record, extension), vec![2]),
        None => postcard::to_extend(record, vec![1]),
    };
    encoded.expect("records hold only sequences of known length")
}

#[doc(hidden)]
pub fn decode_extended<T: Record, E: DeserializeOwned>(bytes: &[u8]) -> Result<(T, Option<E>)> {
    let value = match bytes.split_first() {
        Some((1, body)) => decode_whole(body).map(|record| (record, None)),
        Some((2, body)) => decode_whole(body).map(|(record, extension)| (record, Some(extension))),
        Some((&found, _)) if found > 2 => return Err(Error::Newer { what: T::NAME.into(), found, known: T::VERSION }),
        _ => None,
    };
    value.ok_or_else(|| Error::damaged(T::NAME))
}

fn decode_whole<T: DeserializeOwned>(body: &[u8]) -> Option<T> {
    postcard::take_from_bytes(body).ok().filter(|(_, rest)| rest.is_empty()).map(|(value, _)| value)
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
