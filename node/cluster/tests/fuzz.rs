//! Seeded fuzzing of every wire message.
//!
//! Random bytes hardly ever get past a signature. So messages are drawn from their types, with extreme values in every
//! field, and are truly signed. A kind that is added to `wire.rs` is covered without a change here.

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;
use p2pfs_cluster::node::Node;
use p2pfs_cluster::rpc::Handler;
use p2pfs_cluster::rpc::link::Link;
use p2pfs_cluster::rpc::transport::Transport;
use p2pfs_cluster::settings::Settings;
use p2pfs_cluster::state::{Lifetime, StateDir};
use p2pfs_fs::record::Record;
use p2pfs_proto::contract::{Contract, Fragment, PackHeader, Revocation};
use p2pfs_proto::descriptor::{Descriptor, Ways};
use p2pfs_proto::fragment;
use p2pfs_proto::head::{Head, Lease};
use p2pfs_proto::identity::{NodeId, NodeKey, Statement};
use p2pfs_proto::letter::Letter;
use p2pfs_proto::membership::{Admission, Removal};
use p2pfs_proto::run::Run;
use p2pfs_proto::sharing::Grant;
use p2pfs_proto::tombstone::Tombstone;
use p2pfs_proto::wire::{Refusal, Reply, Request};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::de::value::{Error, SeqDeserializer};
use serde::de::{DeserializeSeed, IntoDeserializer, Visitor};
use serde::{Deserialize, de};

const BODY: &[u8] = b"x";

/// A source of values of any type.
struct Dice {
    rng: ChaCha8Rng,
    keys: Vec<NodeKey>,
    nodes: Vec<[u8; 32]>,
    volumes: Vec<[u8; 32]>,
    group: [u8; 16],
    /// How many elements the message's lists may still have.
    room: usize,
    /// How many kinds the outermost type has.
    kinds: Option<usize>,
}

impl Dice {
    fn new(seed: u64) -> Self {
        let keys: Vec<_> = (1..=3).map(|byte| NodeKey::from_seed([byte; 32])).collect();
        let ids: Vec<_> = keys.iter().map(|key| key.id().0).collect();
        let (nodes, volumes) = (ids[..2].into(), ids[2..].into());
        Self { rng: ChaCha8Rng::seed_from_u64(seed), keys, nodes, volumes, group: [0; 16], room: 0, kinds: None }
    }

    fn draw<T: Record>(&mut self) -> T {
        (self.room, self.kinds) = (300, None);
        match T::deserialize(&mut *self) {
            // A `Duration` refuses some numbers.
            Err(error) if error.to_string().contains("overflow") => self.draw(),
            drawn => drawn.unwrap(),
        }
    }

    /// Draws a statement, and signs it with its signer's key if the dice have that, and else with a wrong one.
    fn signed<'de, T: Statement + 'static, V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value, Error> {
        let mut statement = T::deserialize(&mut *self)?;
        // serde skips the fields that only a shared volume has.
        let any: &mut dyn Any = &mut statement;
        if let Some(head) = any.downcast_mut::<Head>() {
            head.shared = Deserialize::deserialize(&mut *self)?;
        } else if let Some(lease) = any.downcast_mut::<Lease>() {
            lease.sharing = Deserialize::deserialize(&mut *self)?;
        } else if let Some(header) = any.downcast_mut::<PackHeader>() {
            header.grant = Deserialize::deserialize(&mut *self)?;
        }
        let key = self.keys.iter().find(|key| key.id().0 == statement.signer()).unwrap_or(&self.keys[0]);
        let bytes = postcard::to_stdvec(&key.sign(statement)).unwrap().leak();
        visitor.visit_newtype_struct(&mut postcard::Deserializer::from_bytes(bytes)).map_err(de::Error::custom)
    }

    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        *from.choose(&mut self.rng).unwrap()
    }

    fn number(&mut self) -> u64 {
        let any = self.rng.random::<u64>() >> self.rng.random_range(0..64);
        self.pick(&[0, 0, 1, 1, 1, 1, 1, 1, 2, any, any, i64::MAX as u64, i64::MIN as u64, u64::MAX])
    }
}

macro_rules! numbers {
    ($($method:ident $visit:ident),*) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit(self.number() as _)
        })*
    };
}

impl<'de> de::Deserializer<'de> for &mut Dice {
    type Error = Error;

    numbers!(deserialize_u8 visit_u8, deserialize_u16 visit_u16, deserialize_u32 visit_u32, deserialize_u64 visit_u64);
    numbers!(deserialize_u128 visit_u128, deserialize_i32 visit_i32, deserialize_i64 visit_i64);
    serde::forward_to_deserialize_any!(i8 i16 char str bytes unit unit_struct map identifier ignored_any f32);

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(de::Error::custom("a message has a type that the fuzzer cannot draw yet"))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(self.rng.random_ratio(1, 4))
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_f64(self.pick(&[0.0, 0.5, 0.5, 1.0, -1.0, 1e-320, f64::MAX, f64::INFINITY, f64::NAN]))
    }

    /// None has a port, so the node has no address to dial.
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_string(self.pick(&["", "a", "é\0\x1b[2J"]).repeat(self.pick(&[1, 1, 1, 200])))
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_byte_buf(BODY.repeat(self.pick(&[0, 1, 1, 100, 2000])))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.rng.random() { visitor.visit_some(self) } else { visitor.visit_none() }
    }

    /// Names come from a few, so that messages meet what earlier ones have left.
    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &str, visitor: V) -> Result<V::Value, Error> {
        macro_rules! statements {
            ($($kind:ty),*) => {$(
                if name == <$kind>::CONTEXT {
                    return self.signed::<$kind, V>(visitor);
                }
            )*};
        }
        statements!(
            Admission, Contract, Descriptor, Fragment, Grant, Head, Lease, Letter, PackHeader, Removal, Revocation,
            Run, Tombstone
        );
        let bytes: Vec<u8> = match name {
            "NodeId" => self.pick(&self.nodes.clone()).into(),
            "VolumeId" => self.pick(&self.volumes.clone()).into(),
            "GroupId" => self.group.into(),
            "PackId" => vec![self.pick(&[0, 255]); 16],
            "Hash" => fragment::root(&fragment::block_hashes(self.pick(&[BODY, BODY, b""]))).0.into(),
            _ => return visitor.visit_newtype_struct(self),
        };
        visitor.visit_newtype_struct(SeqDeserializer::new(bytes.into_iter()))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let len = self.pick(&[0, 0, 1, 1, 1, 2, 2, 3, 256]).min(self.room);
        self.room -= len;
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(Elements(self, len))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(self, _: &str, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, fields: &[&str], visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, variants: &[&str], visitor: V) -> Result<V::Value, Error> {
        self.kinds.get_or_insert(variants.len());
        visitor.visit_enum(Elements(self, variants.len()))
    }
}

/// So many elements, or so many variants to choose from.
struct Elements<'a>(&'a mut Dice, usize);

impl<'de> de::SeqAccess<'de> for Elements<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        let Some(left) = self.1.checked_sub(1) else { return Ok(None) };
        self.1 = left;
        seed.deserialize(&mut *self.0).map(Some)
    }
}

impl<'de> de::EnumAccess<'de> for Elements<'_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, Self), Error> {
        let variant = self.0.rng.random_range(0..self.1 as u32);
        seed.deserialize(variant.into_deserializer()).map(|variant| (variant, self))
    }
}

impl<'de> de::VariantAccess<'de> for Elements<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Error> {
        seed.deserialize(self.0)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(Elements(self.0, len))
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: &[&str], visitor: V) -> Result<V::Value, Error> {
        self.tuple_variant(fields.len(), visitor)
    }
}

fn rounds() -> u64 {
    std::env::var("P2PFS_TEST_FUZZ").map_or(3, |rounds| rounds.parse().unwrap())
}

fn mangle<T: Record>(seed: u64) {
    let (mut dice, mut kinds, mut survived) = (Dice::new(seed), BTreeSet::new(), 0);
    for _ in 0..400 {
        let bytes = dice.draw::<T>().encode();
        assert_eq!(T::decode(&bytes).unwrap().encode(), bytes);
        kinds.insert(bytes[1]);
        for _ in 0..20 {
            let (mut bytes, at) = (bytes.clone(), dice.rng.random_range(0..bytes.len().min(400)));
            match dice.rng.random_range(0..4) {
                0 => bytes.truncate(at),
                1 => bytes[at] = dice.rng.random(),
                2 => drop(bytes.drain(at..=at)),
                // As a length, this claims more than any machine has.
                _ => drop(bytes.splice(at..=at, [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f])),
            }
            survived += usize::from(T::decode(&bytes).is_ok());
        }
    }
    assert!(Some(kinds.len()) == dice.kinds && survived > 100, "{kinds:?}, {survived}");
}

#[test]
fn every_kind_of_message_is_read_back_and_no_damage_to_one_causes_a_panic() {
    for seed in 0..rounds() {
        mangle::<Request>(seed);
        mangle::<Reply>(seed);
    }
}

/// A transport that reaches nobody.
struct Unplugged;

impl Transport for Unplugged {
    fn connect<'a>(&'static self, _: NodeId, _: &'a Ways) -> BoxFuture<'a, Option<Arc<Link>>> {
        Box::pin(async { None })
    }

    fn has_tried(&self, _: NodeId, _: &Ways) -> bool {
        true
    }

    fn announce(&self, _: Vec<u8>) {}

    fn probe<'a>(&'a self, _: &'a Link) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(async { None })
    }
}

/// A node with a volume, in a group with the nodes whose keys the dice have. They get the volume's key too.
fn start_node(dir: StateDir, dice: &mut Dice) -> &'static Node {
    Node::init(&dir, &Settings::default()).unwrap();
    let node = Node::open(dir, Lifetime::OneCommand, Settings::default(), |_| Ok(&Unplugged)).unwrap();
    node.start().unwrap();
    let secret = node.volumes.create_volume("v", None, (0, 0)).unwrap();
    let volume = NodeKey::from_seed(*secret.derive("p2pfs 1 volume signing key"));
    dice.volumes.push(volume.id().0);
    dice.keys.push(volume);
    dice.nodes.push(node.group.id.0);
    dice.group = node.group.members.group().0;
    node
}

#[test]
fn no_request_from_a_member_makes_a_node_panic_or_hang() {
    static PANICS: AtomicUsize = AtomicUsize::new(0);
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        PANICS.fetch_add(usize::from(std::thread::current().name() == Some("fuzzed")), Ordering::AcqRel);
        report(panic);
    }));
    let mut obeyed = BTreeSet::new();
    for seed in 0..rounds() {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_name("fuzzed").build().unwrap();
        let (dir, mut dice, _entered) = (tempfile::tempdir().unwrap(), Dice::new(seed), runtime.enter());
        let node = start_node(StateDir::new(Some(dir.path().into())).unwrap(), &mut dice);
        let members = [1, 2].map(|byte| postcard::from_bytes::<NodeKey>(&[&[32][..], &[byte; 32]].concat()).unwrap());
        for _ in 0..2000 {
            let (member, request) = (members.choose(&mut dice.rng).unwrap(), dice.draw::<Request>());
            let (peer, kind): (NodeId, _) = (member.id(), request.encode()[1]);
            if !node.group.members.contains(peer) {
                node.group
                    .members
                    .admit(&node.group.key, member.sign(Descriptor { node: peer, ..Descriptor::default() }))
                    .unwrap();
                node.group.members_changed();
            }
            let answer = runtime.block_on(async {
                tokio::time::timeout(Duration::from_secs(60), node.answer(peer, request.clone(), BODY.into())).await
            });
            assert!(answer.is_ok() && PANICS.load(Ordering::Acquire) == 0, "seed {seed}: {request:?}");
            if !matches!(answer, Ok(Err(Refusal::Invalid | Refusal::Stranger | Refusal::Unreadable))) {
                obeyed.insert(kind);
            }
        }
        // What the requests have left must not trip whatever shows it.
        serde_json::to_string(&node.overview()).unwrap();
        node.stop().unwrap();
        drop(_entered);
        runtime.shutdown_background();
    }
    assert!(obeyed.len() >= 21, "only these kinds got past the first checks: {obeyed:?}");
}
