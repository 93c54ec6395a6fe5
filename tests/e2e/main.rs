//! End-to-end tests: real node processes, real sockets and real mounts. They need root and /dev/fuse.

mod cache;
mod collection;
mod crashes;
mod dashboard;
mod doctor;
mod following;
mod installing;
mod lab;
mod mail;
mod main_job;
mod mounting;
mod offers;
mod placement;
mod posix;
mod reading;
mod refusals;
mod repair;
mod samba;
mod service;
mod settings;
mod snapshots;
mod soak;
mod spare_disk;
mod stranger;
mod takeover;
