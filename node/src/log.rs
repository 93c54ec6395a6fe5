//! The node's log, in which a line that is repeated without end is counted instead.

use std::collections::HashMap;
use std::io::IsTerminal;
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

const DEFAULT_FILTER: &str = "warn,p2pfs=info,fuser=error,libp2p=error,quinn_udp=off,yamux=off,multistream_select=off";
/// One place in the code may log this many lines at once, which is a line for each volume, and then one each period.
const BURST: u32 = 300;
const PERIOD: Duration = Duration::from_secs(10);
/// The target of the lines that give the counts.
const COUNTS: &str = "p2pfs::repeats";

#[derive(Default)]
struct Usage {
    lines: u32,
    left_out: u64,
    first_left_out: String,
}

static USAGE: LazyLock<Mutex<HashMap<Identifier, Usage>>> = LazyLock::new(Mutex::default);

struct Limit;

impl<S: Subscriber> Layer<S> for Limit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        // Whoever asks for debugging output wants all of it.
        if *event.metadata().level() > Level::INFO || event.metadata().target() == COUNTS {
            return true;
        }
        let mut all = USAGE.lock();
        let usage = all.entry(event.metadata().callsite()).or_default();
        if usage.lines < BURST {
            usage.lines += 1;
            return true;
        }
        usage.left_out += 1;
        if usage.left_out == 1 {
            event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
                if field.name() == "message" {
                    usage.first_left_out = format!("{value:?}");
                }
            });
        }
        false
    }
}

fn keep_counting() {
    loop {
        std::thread::sleep(PERIOD);
        let mut counts = Vec::new();
        for usage in USAGE.lock().values_mut() {
            match std::mem::take(&mut usage.left_out) {
                0 => usage.lines = usage.lines.saturating_sub(1),
                count => counts.push((count, std::mem::take(&mut usage.first_left_out))),
            }
        }
        for (count, line) in counts {
            tracing::warn!(target: COUNTS, "lines like this one were left out, {count} in all: {line}");
        }
    }
}

pub fn start() {
    let filter = EnvFilter::try_from_env("P2PFS_LOG").or_else(|_| EnvFilter::try_from_default_env());
    tracing_subscriber::fmt()
        .with_env_filter(filter.unwrap_or_else(|_| EnvFilter::new(DEFAULT_FILTER)))
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        // A log that cannot be written, as on a full disk, must not stop the node.
        .log_internal_errors(false)
        .finish()
        .with(Limit)
        .init();
}

/// Starts the thread that writes the counts.
pub fn count_repeats() -> std::io::Result<()> {
    std::thread::Builder::new().name("log".into()).spawn(keep_counting).map(drop)
}
