//! What an owner gives to a member that it shares a volume with, encrypted so that only that member can read it.
//!
//! The encryption is HPKE (RFC 9180) to the X25519 form of the member's node key. The lease that carries an invitation
//! is signed, which shows who sent it.

use ed25519_dalek::{SigningKey, VerifyingKey};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256;
use hpke::{Deserializable, OpModeR, OpModeS, Serializable};
use p2pfs_fs::record::Record;
use p2pfs_fs::{Keyring, Secret, records};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::identity::{NodeId, NodeKey, Signed, VolumeId};
use crate::sharing::Grant;

const CONTEXT: &[u8] = b"p2pfs invitation";
/// The length of the encapsulated key, which comes before the ciphertext.
const ENCAPSULATED: usize = 32;

#[derive(Clone, Serialize, Deserialize)]
pub struct Invitation {
    /// What the owner calls the volume.
    pub name: String,
    pub keyring: Keyring,
    /// A reader gets none.
    pub grant: Option<Signed<Grant>>,
    /// Only the member that the volume is moved to gets it.
    pub secret: Option<Secret>,
}

records!(Invitation => "an invitation to a volume");

impl Invitation {
    /// `None` if the id is not a key.
    pub fn seal(&self, volume: VolumeId, to: NodeId) -> Option<Vec<u8>> {
        let key = Deserializable::from_bytes(VerifyingKey::from_bytes(&to.0).ok()?.to_montgomery().as_bytes()).ok()?;
        let (plain, random) = (Zeroizing::new(self.encode()), &mut rand::rng());
        let (encapsulated, sealed) = hpke::single_shot_seal_with_rng::<ChaCha20Poly1305, HkdfSha256, X25519HkdfSha256>(
            &OpModeS::Base,
            &key,
            CONTEXT,
            &plain,
            &volume.0,
            random,
        )
        .ok()?;
        Some([&encapsulated.to_bytes()[..], &sealed].concat())
    }

    pub fn open(sealed: &[u8], volume: VolumeId, key: &NodeKey) -> Option<Self> {
        let (encapsulated, sealed) = sealed.split_at_checked(ENCAPSULATED)?;
        let scalar = Zeroizing::new(SigningKey::from_bytes(&key.seed()).to_scalar_bytes());
        let (key, encapsulated) =
            (Deserializable::from_bytes(&*scalar).ok()?, Deserializable::from_bytes(encapsulated).ok()?);
        let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, X25519HkdfSha256>;
        Self::decode(&Zeroizing::new(open(&OpModeR::Base, &key, &encapsulated, CONTEXT, sealed, &volume.0).ok()?)).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_its_recipient_opens_an_invitation_and_only_for_its_volume() {
        let (keyring, volume, member) =
            (Keyring::derive(&Secret::generate(), 3), VolumeId([1; 32]), NodeKey::generate());
        let invitation = Invitation { name: "photos".into(), keyring, grant: None, secret: None };
        let sealed = invitation.seal(volume, member.id()).unwrap();
        assert_eq!(Invitation::open(&sealed, volume, &member).unwrap().encode(), invitation.encode());
        assert!(Invitation::open(&sealed, volume, &NodeKey::generate()).is_none());
        assert!(Invitation::open(&sealed, VolumeId([2; 32]), &member).is_none());
        assert!((0..sealed.len()).all(|len| Invitation::open(&sealed[..len], volume, &member).is_none()));
    }
}
