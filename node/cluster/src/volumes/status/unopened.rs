//! The list of volumes in `status`, with those that are not open.

use super::finding::{Finding, Verdict};
use crate::report::status::{Protection, Role, VolumeStatus};
use crate::volumes::files::load_identity;
use crate::volumes::reopen::Unopened;
use crate::volumes::{LocalVolume, Volumes};

impl Volumes {
    /// Why a volume cannot be opened, and what happens or can be done about it.
    pub(crate) fn describe_unopened(&self, Unopened { id, name, cause, may_pass }: &Unopened) -> String {
        let has_key = load_identity(&self.dir.volumes().join(id.to_string())).is_ok_and(|key| key.is_some());
        match self.healer.describe(*id) {
            None if !has_key => format!(
                "{cause}; `p2pfs volume restore {name}` fetches it from the peers with its recovery phrase, \
                 `p2pfs volume accept {name}` if another member owns and shares it, and `p2pfs volume delete {name}` \
                 forgets it here"
            ),
            Some(healing) => format!("{cause}; {healing}; `p2pfs volume rebuild {name}` would take it over afresh"),
            None if *may_pass => {
                format!(
                    "{cause}; the node keeps trying, or `p2pfs volume rebuild {name}` fetches it again from the peers"
                )
            }
            None => format!("{cause}; `p2pfs volume rebuild {name}` fetches it again from the peers"),
        }
    }

    /// The status of every volume, open or not, by name.
    pub fn statuses(&self) -> Vec<VolumeStatus> {
        let local: Vec<_> = self.all();
        let unusable = |local: &LocalVolume, error: anyhow::Error| Unopened {
            id: local.maintainer.id,
            name: local.name.clone(),
            cause: format!("{error:#}"),
            may_pass: false,
        };
        let mut volumes: Vec<_> = local
            .iter()
            .map(|local| local.status().unwrap_or_else(|error| self.status_of_unopened(&unusable(local, error))))
            .collect();
        let unopened = self.unopened.lock().clone();
        volumes.extend(unopened.iter().map(|unopened| self.status_of_unopened(unopened)));
        volumes.sort_by(|a, b| a.name.cmp(&b.name));
        volumes
    }

    fn status_of_unopened(&self, unopened: &Unopened) -> VolumeStatus {
        let phrase =
            if self.healer.describe(unopened.id).is_some() { "has a damaged database" } else { "cannot be opened" };
        let detail = format!("it cannot be opened: {}", self.describe_unopened(unopened));
        let verdict = Verdict::of(vec![Finding::new(Protection::AtRisk, phrase, detail)]);
        verdict.into_status(unopened.name.clone(), unopened.id, Role::Fenced)
    }
}
