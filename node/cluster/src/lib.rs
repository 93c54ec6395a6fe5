//! All that a p2pfs node does with its peers, behind a [`rpc::Transport`] and with no global state.
//!
//! The modules are listed from the bottom up, and each imports only those before it.

pub mod env;
pub mod progress;
pub mod settings;
pub mod state;
pub mod text;

pub mod jobs;

pub mod members;

pub mod ledger;
pub mod rpc;
pub mod store;

pub mod group;

pub mod mail;
pub mod reads;

pub mod holder;

pub mod repair;

pub mod rebalance;
pub mod report;

pub mod volumes;

pub mod node;

pub use node::Node;
pub use settings::Settings;
