//! Making this node's own descriptor.

use std::net::SocketAddr;

use p2pfs_proto::descriptor::{Descriptor, MAX_ADDRESSES, Ways};
use p2pfs_proto::identity::NodeId;

use crate::settings::Settings;

pub fn first_descriptor(node: NodeId, settings: &Settings) -> Descriptor {
    updated_descriptor(Descriptor { node, ..Descriptor::default() }, settings)
}

/// A descriptor with what the settings and the machine's interfaces say now.
pub fn updated_descriptor(old: Descriptor, settings: &Settings) -> Descriptor {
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
    Descriptor {
        name: settings.name.clone(),
        site: settings.site.clone(),
        offer: if old.leaving { 0 } else { settings.offer },
        ways: Ways { addresses, ..old.ways },
        ..old
    }
}
