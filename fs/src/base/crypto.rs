//! Naming and sealing chunks. To seal a chunk is to compress and encrypt it, and to open it is the reverse.
//!
//! A sealed chunk is `nonce | ciphertext | tag`. Its form byte is inside the ciphertext, so a pack shows no
//! boundaries.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305, XNonce};
use parking_lot::RwLock;
use zeroize::Zeroizing;

use super::error::{Error, Result};
use super::ids::{ChunkId, PackId};
use super::keyring::Keyring;
use super::kinds::ChunkKind;

const NONCE: usize = 24;
const TAG: usize = 16;
/// The bytes that sealing adds to a chunk that does not compress.
pub(crate) const SEAL_OVERHEAD: usize = NONCE + 1 + TAG;
/// No chunk is larger, so no chunk may claim to expand to more.
const MAX_PLAIN: usize = 8 << 20;
const RAW: u8 = 1;
const ZSTD: u8 = 2;
/// On fewer bytes than this, zstd's frame costs more than it saves.
const MIN_COMPRESSED: usize = 64;

thread_local! {
    static COMPRESSOR: RefCell<Option<zstd::bulk::Compressor<'static>>> =
        RefCell::new(zstd::bulk::Compressor::new(1).ok());
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

pub(crate) struct Keys {
    data_ids: Zeroizing<[u8; 32]>,
    metadata_ids: Zeroizing<[u8; 32]>,
    boundaries: Zeroizing<[u8; 32]>,
    padding: Zeroizing<[u8; 32]>,
    /// The newest is first, and seals. There is always one.
    ciphers: RwLock<Vec<XChaCha20Poly1305>>,
    /// The place of the cipher that last opened a chunk, which most likely opens the next too.
    last_used: AtomicUsize,
    pub chunker_seed: u64,
}

impl Keys {
    pub fn new(keyring: impl Into<Keyring>) -> Self {
        let keyring = keyring.into();
        let keys = Self {
            data_ids: keyring.data_ids.into(),
            metadata_ids: keyring.metadata_ids.into(),
            boundaries: keyring.boundaries.into(),
            padding: keyring.padding.into(),
            ciphers: RwLock::default(),
            last_used: AtomicUsize::new(0),
            chunker_seed: leading_number(&keyring.chunker_seed),
        };
        keys.add_ciphers(&keyring);
        keys
    }

    /// Takes up the cipher keys of a newer keyring. An older one changes nothing.
    pub fn add_ciphers(&self, keyring: &Keyring) {
        if self.ciphers.read().len() <= keyring.changes().into() {
            let all: Vec<_> = keyring.cipher_keys().map(|key| XChaCha20Poly1305::new((&*key).into())).collect();
            let mut ciphers = self.ciphers.write();
            if all.len() > ciphers.len() {
                *ciphers = all;
            }
        }
    }

    pub fn chunk_id(&self, kind: ChunkKind, plain: &[u8]) -> ChunkId {
        let key = if kind == ChunkKind::Data { &self.data_ids } else { &self.metadata_ids };
        ChunkId(blake3::keyed_hash(key, plain).into())
    }

    /// A number that decides whether a node of the tree ends at `key`.
    pub fn boundary_draw(&self, level: u8, key: &[u8]) -> u64 {
        leading_number(blake3::Hasher::new_keyed(&self.boundaries).update(&[level]).update(key).finalize().as_bytes())
    }

    /// Padding looks like ciphertext, and is the same each time that a pack is put together.
    pub fn fill_padding(&self, pack: PackId, padding: &mut [u8]) {
        blake3::Hasher::new_keyed(&self.padding).update(&pack.0).finalize_xof().fill(padding);
    }

    /// Compresses and encrypts `plain`, bound to `name` so that it opens under no other.
    pub fn seal(&self, name: &[u8], plain: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(plain.len() + SEAL_OVERHEAD);
        self.seal_onto(&mut out, false, name, plain);
        out
    }

    /// Like [`Self::seal`], but appends to `out`. If the previous chunk was `incompressible`, zstd is skipped for one
    /// that looks like noise.
    pub fn seal_onto(&self, out: &mut Vec<u8>, incompressible: bool, name: &[u8], plain: &[u8]) {
        let nonce = rand::random::<[u8; NONCE]>();
        out.extend(nonce);
        let body = out.len();
        out.push(ZSTD);
        if (incompressible && looks_like_noise(plain)) || !compress_onto(out, plain) {
            out.truncate(body);
            out.push(RAW);
            out.extend_from_slice(plain);
        }
        let cipher = &self.ciphers.read()[0];
        let tag = cipher.encrypt_inout_detached(&nonce.into(), &associated_data(name), (&mut out[body..]).into());
        out.extend_from_slice(&tag.expect("chunks are far below 256 GiB"));
    }

    pub fn open(&self, name: &[u8], sealed: &[u8]) -> Result<Bytes> {
        self.open_in_place(name, sealed.to_vec())
    }

    pub fn open_in_place(&self, name: &[u8], mut sealed: Vec<u8>) -> Result<Bytes> {
        let damaged = || Error::damaged("a chunk");
        let (nonce, rest) = sealed.split_first_chunk_mut::<NONCE>().ok_or_else(damaged)?;
        let (plain, tag) = rest.split_last_chunk_mut::<TAG>().ok_or_else(damaged)?;
        let (nonce, tag) = (XNonce::from(*nonce), (*tag).into());
        let (ciphers, likely) = (self.ciphers.read(), self.last_used.load(Ordering::Relaxed));
        // A try that fails leaves the bytes as they were.
        let mut opens = |place: usize, data: &[u8]| {
            ciphers[place].decrypt_inout_detached(&nonce, data, (&mut *plain).into(), &tag).is_ok()
        };
        let (data, mut places) =
            (associated_data(name), [likely].into_iter().chain((0..ciphers.len()).filter(|&place| place != likely)));
        // The format allows the bare name too.
        let used = places.find(|&place| opens(place, &data) || opens(place, name)).ok_or_else(damaged)?;
        if used != likely {
            self.last_used.store(used, Ordering::Relaxed);
        }
        let end = NONCE + plain.len();
        match *plain.first().ok_or_else(damaged)? {
            RAW => Ok(Bytes::from(sealed).slice(NONCE + 1..end)),
            ZSTD => decompress(&plain[1..]).ok_or_else(damaged),
            found => Err(Error::Newer { what: "a chunk".into(), found, known: ZSTD }),
        }
    }
}

/// The library's Poly1305 takes its fast path only after a multiple of 64 bytes.
fn associated_data(name: &[u8]) -> Vec<u8> {
    let mut data = [name, &[0x80]].concat();
    data.resize(data.len().next_multiple_of(64), 0);
    data
}

fn leading_number(hash: &[u8; 32]) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|i| hash[i]))
}

/// Whether all byte values are about equally common in samples from all over it.
fn looks_like_noise(plain: &[u8]) -> bool {
    const SAMPLES: usize = 128;
    const SAMPLE: usize = 16;
    let mut counts = [0usize; 256];
    for part in plain.chunks_exact((plain.len() / SAMPLES).max(SAMPLE)).take(SAMPLES) {
        part[..SAMPLE].iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    }
    // Pearson's statistic, which for noise is 255 give or take 23.
    let mean = SAMPLES * SAMPLE / counts.len();
    counts.iter().map(|count| count.abs_diff(mean).pow(2)).sum::<usize>() / mean < 350
}

/// Appends the compressed form, and returns whether that is the shorter one.
fn compress_onto(out: &mut Vec<u8>, plain: &[u8]) -> bool {
    if plain.len() < MIN_COMPRESSED {
        return false;
    }
    let mut tail = std::io::Cursor::new(out);
    tail.set_position(tail.get_ref().len() as u64);
    COMPRESSOR
        .with_borrow_mut(|zstd| zstd.as_mut()?.compress_to_buffer(plain, &mut tail).ok())
        .is_some_and(|len| len < plain.len())
}

fn decompress(frame: &[u8]) -> Option<Bytes> {
    let len = usize::try_from(zstd::zstd_safe::get_frame_content_size(frame).ok()??).ok()?;
    (len <= MAX_PLAIN).then_some(())?;
    DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(frame, len)).ok().map(Bytes::from)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Secret;

    #[test]
    fn a_keyring_opens_what_earlier_ones_sealed_and_nothing_of_later_ones() {
        let secret = Secret::generate();
        let keys = [0, 1, 2, 7].map(|changes| Keys::new(Keyring::derive(&secret, changes)));
        for (sealer, sealed) in keys.iter().map(|keys| keys.seal(b"name", b"text")).enumerate() {
            for (opener, keys) in keys.iter().enumerate() {
                assert_eq!(keys.open(b"name", &sealed).is_ok(), opener >= sealer);
            }
        }
        keys[1].add_ciphers(&Keyring::derive(&secret, 7));
        keys[1].add_ciphers(&Keyring::derive(&secret, 2));
        let sealed = keys[1].seal(b"name", b"text");
        assert!(keys[2].open(b"name", &sealed).is_err() && keys[3].open(b"name", &sealed).is_ok());
    }

    #[test]
    fn a_sealed_chunk_opens_only_unchanged_and_under_its_own_name_and_key() {
        let keys = Keys::new(&Secret::generate());
        let mut noise = vec![0; 300];
        keys.fill_padding(PackId::default(), &mut noise);
        for plain in [vec![], vec![7; 5000], noise] {
            let sealed = keys.seal(b"name", &plain);
            assert_eq!(keys.open(b"name", &sealed).unwrap(), plain);
            assert!(sealed.len() <= plain.len().min(300) + SEAL_OVERHEAD);
            assert!(keys.open(b"other", &sealed).is_err() && keys.open(b"name\0", &sealed).is_err());
            assert!(Keys::new(&Secret::generate()).open(b"name", &sealed).is_err());
            for i in 0..sealed.len() {
                let mut changed = sealed.clone();
                changed[i] ^= 1;
                assert!(keys.open(b"name", &changed).is_err());
                assert!(keys.open(b"name", &sealed[..i]).is_err());
            }
        }
    }

    #[test]
    fn a_chunk_that_is_partly_text_is_compressed_even_after_noise() {
        let mut plain = vec![0; 128 << 10];
        rand::Rng::fill_bytes(&mut <rand_chacha::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(1), &mut plain);
        assert!(looks_like_noise(&plain) && !looks_like_noise(&plain[..100]) && !looks_like_noise(&[]));
        plain[100_000..].iter_mut().for_each(|byte| *byte = b'a' + *byte % 26);
        let mut sealed = Vec::with_capacity(plain.len() + SEAL_OVERHEAD);
        Keys::new(&Secret::generate()).seal_onto(&mut sealed, true, b"name", &plain);
        assert!(sealed.len() < plain.len());
    }

    #[test]
    fn a_chunk_that_is_bound_to_its_bare_name_opens_too() {
        let (keys, nonce, mut body) = (Keys::new(&Secret::generate()), XNonce::default(), [RAW, 7]);
        let tag = keys.ciphers.read()[0].encrypt_inout_detached(&nonce, b"name", (&mut body[..]).into()).unwrap();
        let sealed = [&nonce[..], &body, &tag].concat();
        assert_eq!(keys.open(b"name", &sealed).unwrap(), [7][..]);
        assert!(keys.open(b"other", &sealed).is_err());
    }

    #[test]
    fn two_volumes_name_and_cut_the_same_bytes_differently() {
        let (a, b) = (Keys::new(&Secret::generate()), Keys::new(&Secret::generate()));
        assert_ne!(a.chunk_id(ChunkKind::Data, b"known"), b.chunk_id(ChunkKind::Data, b"known"));
        assert_ne!(a.chunker_seed, b.chunker_seed);
    }
}
