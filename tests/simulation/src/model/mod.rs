//! What the volumes should contain, kept in plain maps that share no code with the product.

mod tree;
mod versions;
mod volume;
mod writes;

pub use tree::{Contents, Edit, Observed, Tree};
pub use versions::{Version, Versions};
pub use volume::{Replica, VolumeModel};
pub use writes::{WriteId, Writes};
