//! Keys, the names that are their public halves, and signed statements.

use std::num::NonZeroUsize;
use std::ops::Deref;
use std::sync::LazyLock;

use ed25519_dalek::{Signature, Signer as _, SigningKey, VerifyingKey};
use lru::LruCache;
use p2pfs_fs::record::Record;
use p2pfs_fs::{Secret, byte_id, records};
use parking_lot::Mutex;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::{ByteBuf, Bytes};

byte_id!(
    /// A node's public key.
    NodeId,
    32
);
byte_id!(
    /// A volume's public key. Contracts belong to it, and so to no machine.
    VolumeId,
    32
);
byte_id!(
    /// A BLAKE3 hash.
    Hash,
    32
);

impl Hash {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct NodeKey(SigningKey);

records!(NodeKey => "the node's key");

impl NodeKey {
    pub fn generate() -> Self {
        Self::from_seed(rand::random())
    }

    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    pub fn id(&self) -> NodeId {
        NodeId(self.0.verifying_key().to_bytes())
    }

    pub fn sign<T: Statement>(&self, statement: T) -> Signed<T> {
        Signed::new(&self.0, statement)
    }

    /// The secret half, for the transport's handshake.
    pub fn seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }
}

#[derive(Clone)]
pub struct VolumeKey(SigningKey);

impl VolumeKey {
    pub fn of(secret: &Secret) -> Self {
        Self(SigningKey::from_bytes(&secret.derive("p2pfs 1 volume signing key")))
    }

    pub fn id(&self) -> VolumeId {
        VolumeId(self.0.verifying_key().to_bytes())
    }

    pub fn sign<T: Statement>(&self, statement: T) -> Signed<T> {
        Signed::new(&self.0, statement)
    }
}

/// The key with which a machine signs for a volume: the volume's own, or its node key if the volume is shared with it.
#[derive(Clone)]
pub enum Signer {
    Volume(VolumeKey),
    Guest(NodeKey),
}

impl Signer {
    pub fn sign<T: Statement>(&self, statement: T) -> Signed<T> {
        match self {
            Self::Volume(key) => key.sign(statement),
            Self::Guest(key) => key.sign(statement),
        }
    }
}

/// Something that is signed, and names the key that must sign it.
pub trait Statement: Record {
    /// Signed along with it, so that no statement passes for one of another kind. Part of the format.
    const CONTEXT: &'static str;

    fn signer(&self) -> [u8; 32];

    /// A writer that may sign in the place of the volume. [`Statement::is_sound`] verifies its grant.
    fn delegate(&self) -> Option<NodeId> {
        None
    }

    /// Whether its fields are within their limits, and the statements inside it are valid.
    fn is_sound(&self) -> bool {
        true
    }
}

/// A statement with its signature. It keeps the bytes that were signed, so that a later version can pass them on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signed<T> {
    statement: T,
    bytes: Vec<u8>,
    signature: Signature,
}

impl<T: Statement> Signed<T> {
    fn new(key: &SigningKey, statement: T) -> Self {
        let bytes = statement.encode();
        Self { signature: key.sign(&Self::message(&bytes)), statement, bytes }
    }

    fn message(bytes: &[u8]) -> Vec<u8> {
        [T::CONTEXT.as_bytes(), &[0], bytes].concat()
    }

    /// Must hold for anything that came from a peer before it is used.
    pub fn is_valid(&self) -> bool {
        let message = Self::message(&self.bytes);
        let mut signers = self.delegate().map(|writer| writer.0).into_iter().chain([self.signer()]);
        signers.any(|signer| is_signature(signer, &self.signature, &message)) && self.is_sound()
    }

    pub fn hash(&self) -> Hash {
        Hash::of(&self.bytes)
    }
}

/// Remembers what it has verified, since a lease comes with every offer and a pack's header with each of its contracts.
fn is_signature(signer: [u8; 32], signature: &Signature, message: &[u8]) -> bool {
    const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
    static VERIFIED: LazyLock<Mutex<LruCache<blake3::Hash, ()>>> = LazyLock::new(|| LruCache::new(REMEMBERED).into());
    let claim = blake3::Hasher::new().update(&signer).update(&signature.to_bytes()).update(message).finalize();
    if VERIFIED.lock().get(&claim).is_some() {
        return true;
    }
    let valid = VerifyingKey::from_bytes(&signer).is_ok_and(|key| key.verify_strict(message, signature).is_ok());
    if valid {
        VERIFIED.lock().put(claim, ());
    }
    valid
}

impl<T> Deref for Signed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.statement
    }
}

impl<T> Serialize for Signed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (Bytes::new(&self.bytes), self.signature).serialize(serializer)
    }
}

/// It is read as a newtype that is named for its statement. That adds no bytes, and tells a fuzzer what to sign.
impl<'de, T: Statement> Deserialize<'de> for Signed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct(T::CONTEXT, SignedVisitor(std::marker::PhantomData))
    }
}

struct SignedVisitor<T>(std::marker::PhantomData<T>);

impl<'de, T: Statement> serde::de::Visitor<'de> for SignedVisitor<T> {
    type Value = Signed<T>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(T::NAME)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, deserializer: D) -> Result<Signed<T>, D::Error> {
        let (bytes, signature) = <(ByteBuf, Signature)>::deserialize(deserializer)?;
        Ok(Signed {
            statement: T::decode(&bytes).map_err(serde::de::Error::custom)?,
            bytes: bytes.into_vec(),
            signature,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_that_was_verified_vouches_for_no_other_signer_or_message() {
        let (key, other) = (NodeKey::generate(), NodeKey::generate());
        let signature = key.0.sign(b"said");
        for _ in 0..2 {
            assert!(is_signature(key.id().0, &signature, b"said"));
            assert!(!is_signature(other.id().0, &signature, b"said"));
            assert!(!is_signature(key.id().0, &signature, b"unsaid"));
            assert!(!is_signature(key.id().0, &other.0.sign(b"said"), b"said"));
        }
    }
}
