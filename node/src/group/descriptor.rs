//! A node's word about itself.

use std::net::SocketAddr;

use p2pfs_fs::records;
use serde::{Deserialize, Serialize};

use crate::identity::{NodeId, Statement};
use crate::net::dial::Ways;
use crate::settings::Settings;

pub const MAX_ADDRESSES: usize = 8;
pub const MAX_RELAYS: usize = 2;
const MAX_TEXT: usize = 128;

/// The greatest version holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    pub node: NodeId,
    pub version: u64,
    pub name: String,
    pub site: String,
    pub offer: u64,
    pub ways: Ways,
    /// It wants what it holds to be replaced.
    pub leaving: bool,
}

records!(Descriptor => "a peer's descriptor");

impl Statement for Descriptor {
    const CONTEXT: &'static str = "p2pfs descriptor";

    fn signer(&self) -> [u8; 32] {
        self.node.0
    }

    fn is_sound(&self) -> bool {
        let Ways { addresses, relays } = &self.ways;
        let short = addresses.iter().chain([&self.name, &self.site]).all(|text| text.len() <= MAX_TEXT);
        short && addresses.len() <= MAX_ADDRESSES && relays.len() <= MAX_RELAYS
    }
}

impl Descriptor {
    pub fn of(node: NodeId, settings: &Settings) -> Self {
        Self { node, ..Self::default() }.following(settings)
    }

    /// With what the settings and the machine's interfaces say now.
    pub fn following(self, settings: &Settings) -> Self {
        let mut addresses = Vec::from_iter(settings.advertise.clone());
        match settings.listen.parse::<SocketAddr>() {
            Ok(listen) if listen.ip().is_unspecified() => {
                let mut interfaces = if_addrs::get_if_addrs().unwrap_or_default();
                interfaces.retain(|at| !at.is_link_local() && (at.ip().is_ipv4() || !at.is_loopback()));
                interfaces.sort_by_key(|at| (at.is_loopback(), at.index, at.ip()));
                addresses.extend(interfaces.iter().map(|at| SocketAddr::new(at.ip(), listen.port()).to_string()));
            }
            _ => addresses.push(settings.listen.clone()),
        }
        addresses.truncate(MAX_ADDRESSES);
        Self {
            name: settings.name.clone(),
            site: settings.site.clone(),
            offer: if self.leaving { 0 } else { settings.offer },
            ways: Ways { addresses, ..self.ways },
            ..self
        }
    }
}
