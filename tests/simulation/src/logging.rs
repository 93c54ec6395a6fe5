//! Prints the nodes' logs in virtual time.
//!
//! Every message is enabled whether or not it is printed, and printing is unscheduled. So a seed runs the same with
//! `--log` as without.

use std::fmt::Debug;

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::history;
use crate::os::{self, HostId};

struct Log {
    prints: bool,
}

pub fn install(prints: bool) -> anyhow::Result<()> {
    Ok(tracing::subscriber::set_global_default(Log { prints })?)
}

impl Subscriber for Log {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::DEBUG
    }

    fn event(&self, event: &Event<'_>) {
        if self.prints {
            os::unscheduled(|| {
                let (time, host, level) = (history::timestamp(), HostId::current().name(), event.metadata().level());
                event.record(&mut |_: &Field, value: &dyn Debug| println!("{time}     [{host}] {level} {value:?}"));
            });
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
