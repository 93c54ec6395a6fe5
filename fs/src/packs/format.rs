//! The pack format: `chunks | table of contents | padding | trailer`. All of it is ciphertext or looks like it.

use std::ops::Range;

use crate::base::record::Record;
use crate::base::{Error, Keys, PackId, Result, SEAL_OVERHEAD};
use crate::db::{Contents, Ending};

/// The greatest length of a pack.
pub const PACK_SIZE: usize = 16 << 20;
const MIN_PACK: usize = 8 << 10;
pub(crate) const MAX_CHUNKS: usize = 8192;
/// The most that a chunk adds to the table of contents.
pub(crate) const LISTED: usize = 32 + 1 + 5;
/// The trailer holds the table's offset and length.
pub(crate) const TRAILER: usize = 8 + SEAL_OVERHEAD;
/// The bytes that the chunks and their entries in the table may take.
pub(crate) const CAPACITY: usize = PACK_SIZE - TRAILER - SEAL_OVERHEAD - 96;

/// Rounds a length up as Padmé does, so that it gives away only a few bits, at a cost of at most 12%.
fn padded(len: usize) -> usize {
    let len = len.max(MIN_PACK);
    let exponent = len.ilog2();
    len.next_multiple_of(1 << (exponent - exponent.ilog2() - 1))
}

fn name(pack: PackId, part: &[u8]) -> Vec<u8> {
    [&pack.0, part].concat()
}

pub(crate) fn seal_ending(keys: &Keys, contents: &Contents) -> Ending {
    let sealed = keys.seal(&name(contents.pack, b"contents"), &contents.encode());
    let position = [contents.bytes() as usize, sealed.len()].map(|number| (number as u32).to_le_bytes());
    Ending { contents: sealed, trailer: keys.seal(&name(contents.pack, b"trailer"), position.as_flattened()) }
}

pub(crate) fn pack_len(contents: &Contents, ending: &Ending) -> usize {
    padded(contents.bytes() as usize + ending.contents.len() + TRAILER)
}

/// Completes a pack whose chunks are in `bytes`.
pub(crate) fn append_ending(keys: &Keys, contents: &Contents, ending: &Ending, bytes: &mut Vec<u8>) {
    bytes.extend_from_slice(&ending.contents);
    let padding = bytes.len();
    bytes.resize(pack_len(contents, ending) - TRAILER, 0);
    keys.fill_padding(contents.pack, &mut bytes[padding..]);
    bytes.extend_from_slice(&ending.trailer);
}

/// Reads the table of contents of a pack that is `len` bytes long, through `read`.
pub(crate) fn read_contents(
    keys: &Keys,
    pack: PackId,
    len: u32,
    mut read: impl FnMut(Range<u32>) -> Result<Vec<u8>>,
) -> Result<Contents> {
    let damaged = || Error::damaged(format!("pack {pack}"));
    let trailer_at = len.checked_sub(TRAILER as u32).ok_or_else(damaged)?;
    let position = keys.open(&name(pack, b"trailer"), &read(trailer_at..len)?)?;
    let ([offset, len], []) = position.as_chunks() else { return Err(damaged()) };
    let offset = u32::from_le_bytes(*offset);
    let end = offset.checked_add(u32::from_le_bytes(*len)).filter(|&end| end <= trailer_at).ok_or_else(damaged)?;
    Contents::decode(&keys.open(&name(pack, b"contents"), &read(offset..end)?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_leaves_few_lengths_and_costs_little() {
        let lengths = (MIN_PACK..=PACK_SIZE).step_by(997);
        assert!(lengths.clone().all(|len| (len..=len + len / 8).contains(&padded(len))));
        assert!(lengths.map(padded).collect::<std::collections::HashSet<_>>().len() < 400);
        assert_eq!(padded(PACK_SIZE), PACK_SIZE);
    }
}
