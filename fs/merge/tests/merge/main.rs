//! Writers that work on trees in memory, and merge them.

mod memory;
mod properties;
mod table;
mod writer;
