//! What `status` says of a volume that is not open.

use super::Unopened;
use super::finding::{Finding, Verdict};
use crate::control::protocol::{Protection, Role, VolumeStatus};
use crate::node::Node;

impl Node {
    /// Why a volume cannot be opened, and what happens or can be done about it.
    pub(super) fn describe_unopened(&self, Unopened { id, name, cause }: &Unopened) -> String {
        match self.healer.describe(*id) {
            Some(healing) => format!("{cause}; {healing}; `p2pfs volume rebuild {name}` would take it over afresh"),
            None => format!("{cause}; `p2pfs volume rebuild {name}` fetches it again from the peers"),
        }
    }

    pub fn status_of_unopened(&self, unopened: &Unopened) -> VolumeStatus {
        let phrase =
            if self.healer.describe(unopened.id).is_some() { "has a damaged database" } else { "cannot be opened" };
        let detail = format!("it cannot be opened: {}", self.describe_unopened(unopened));
        let verdict = Verdict::of(vec![Finding::new(Protection::AtRisk, phrase, detail)]);
        verdict.into_status(unopened.name.clone(), unopened.id, Role::Fenced)
    }
}
