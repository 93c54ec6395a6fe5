//! What `status` says of a volume that is not open.

use super::Unopened;
use super::finding::{Finding, Verdict};
use crate::control::protocol::{Protection, Role, VolumeStatus};

impl Unopened {
    fn finding(&self) -> Finding {
        let Self { name, cause, .. } = self;
        Finding::new(Protection::AtRisk, "cannot be opened", format!("it cannot be opened: {cause}"))
            .and(format!("`p2pfs volume rebuild {name}` fetches it again from the peers"))
    }

    pub fn status(&self) -> VolumeStatus {
        Verdict::of(vec![self.finding()]).into_status(self.name.clone(), self.id, Role::Fenced)
    }
}
