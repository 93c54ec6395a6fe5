//! The calls that are waiting for the store's disk, by which to tell that it has stopped answering.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A look needs only what the kernel has cached, so even a busy disk answers it at once.
const LOOK: Duration = Duration::from_secs(2);
/// A slow disk counts as working while some transfer ends this often, and none takes longer than the longest.
const TRANSFER: Duration = Duration::from_secs(10);
const LONGEST_TRANSFER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// It opens the directory, reads its marker or measures its disk.
    Look,
    /// It reads, writes or deletes a fragment.
    Transfer,
}

#[derive(Default)]
struct State {
    begun: u64,
    waiting: BTreeMap<u64, (Kind, Instant)>,
    last_transfer_ended: Option<Instant>,
}

#[derive(Default)]
pub struct Calls(Mutex<State>);

/// Drop it when the call has returned.
pub struct Call<'a>(&'a Calls, u64);

impl Calls {
    pub fn begin(&self, kind: Kind) -> Call<'_> {
        let state = &mut *self.0.lock();
        state.begun += 1;
        state.waiting.insert(state.begun, (kind, Instant::now()));
        Call(self, state.begun)
    }

    pub fn are_stuck(&self) -> bool {
        let state = self.0.lock();
        let stands_still = state.last_transfer_ended.is_none_or(|ended| ended.elapsed() > TRANSFER);
        state.waiting.values().any(|(kind, begun)| match kind {
            Kind::Look => begun.elapsed() > LOOK,
            Kind::Transfer => begun.elapsed() > if stands_still { TRANSFER } else { LONGEST_TRANSFER },
        })
    }

    /// The store has moved, and the calls on its old disk say nothing of the new.
    pub fn forget(&self) {
        self.0.lock().waiting.clear();
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        if let Some((Kind::Transfer, _)) = state.waiting.remove(&self.1) {
            state.last_transfer_ended = Some(Instant::now());
        }
    }
}
