//! The commands that change who is in the group.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use super::server::Reporter;
use crate::group::departure::Leaving;
use crate::node::Node;

#[derive(Serialize, Deserialize)]
pub enum GroupCommand {
    Remove {
        name: String,
    },
    Leave(Leaving),
    Stay,
    /// Answers with the new id and name. The node then starts again as them.
    RenewIdentity {
        name: Option<String>,
        own_store: bool,
    },
    KeepIdentity,
}

impl Node {
    pub(super) fn obey_about_group(&'static self, command: GroupCommand, reporter: &Reporter) -> Result<Value> {
        Ok(match command {
            GroupCommand::Remove { name } => to_value(self.runtime.block_on(self.remove_peer(&name))?),
            GroupCommand::Leave(how) => to_value(self.runtime.block_on(self.leave(how, reporter))?),
            GroupCommand::Stay => to_value(self.runtime.block_on(self.stay())?),
            GroupCommand::RenewIdentity { name, own_store } => {
                let (id, name) = self.renew_identity(name, own_store)?;
                self.runtime.spawn(async {
                    tokio::time::sleep(crate::group::twins::LAST_WORDS).await;
                    self.restart.notify_one();
                });
                to_value((id.to_string(), name))
            }
            GroupCommand::KeepIdentity => to_value(self.keep_identity()?),
        }?)
    }
}
