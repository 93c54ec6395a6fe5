//! Machines that join the group, leave it or are removed from it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use p2pfs_cluster::group::departure::Leaving;
use p2pfs_proto::identity::{NodeId, NodeKey};

use super::{Step, World};
use crate::history;
use crate::machine::{Machine, User, block_on};
use crate::network::Address;

pub const STEPS: &[(u32, Step)] = &[(1, World::grow), (1, World::leave), (1, World::expel)];

const MOST_MEMBERS: usize = 20;

impl World {
    pub fn found_group(&mut self) {
        self.add_machine().unwrap_or_else(|error| history::violation(error));
        (1..self.plan.nodes).for_each(|_| _ = self.join_without_faults());
    }

    fn add_machine(&mut self) -> Result<Address> {
        let at = self.machines.len();
        self.machines.push(Machine::new(self.network, at, &self.root, self.plan.settings.clone(), None));
        self.machines[at].start(None).map(|()| at)
    }

    fn join(&mut self) -> Option<Address> {
        let inviter = self.pick_member(Machine::is_responsive)?;
        let ticket = self.machines[inviter].call(|node| node.group.invite(Duration::from_secs(3600)));
        let ticket = history::outcome(format_args!("m{inviter} invites"), ticket)?;
        let at = self.add_machine().unwrap_or_else(|error| history::violation(error));
        let joined = self.machines[at].call(move |node| block_on(node.group.join(&ticket)));
        history::outcome(format_args!("m{at} joins"), joined).map(|()| at).or_else(|| {
            // The inviter may have admitted it all the same. Then it is removed when the group settles.
            self.machines[at].kill(true);
            self.write_off(at);
            None
        })
    }

    pub fn join_without_faults(&mut self) -> Address {
        self.join().unwrap_or_else(|| history::violation("a machine cannot join, though there are no faults"))
    }

    fn grow(&mut self) -> Option<()> {
        (self.members().len() < MOST_MEMBERS && self.clone.is_none()).then(|| _ = self.join())
    }

    /// Nothing checks beforehand that the group can spare it. That is the job of `leave`.
    fn leave(&mut self) -> Option<()> {
        let at = self.pick_member(Machine::is_responsive)?;
        (self.members().len() > 3 && self.replicas().iter().all(|&(_, owner)| owner != at)).then_some(())?;
        self.budget.spend_all()?;
        let how = Leaving { force: false, despite_volumes: false, timeout: Some(Duration::from_secs(60)) };
        let left = self.machines[at].call(move |node| block_on(node.group.leave(how, &User::new())));
        if history::outcome(format_args!("m{at} leaves"), left).is_some() {
            self.destroy(at);
        }
        Some(())
    }

    /// Removes a machine that goes on running.
    fn expel(&mut self) -> Option<()> {
        let at = self.pick_victim()?;
        let remover = self.pick_member(|machine| machine.is_responsive() && machine.address != at)?;
        self.ensure_knows_everyone(remover).ok()?;
        self.spend_loss(at)?;
        history::fault(format_args!("m{at} is expelled"));
        let _ = self.remove(remover, self.machines[at].id);
        self.write_off(at);
        Some(())
    }

    pub fn remove(&self, remover: Address, peer: NodeId) -> Option<()> {
        let removed = self.machines[remover].call(move |node| block_on(node.group.remove_peer(&peer.to_string())));
        let at = self.machines.iter().position(|machine| machine.id == peer)?;
        history::outcome(format_args!("m{remover} removes m{at}"), removed).map(drop)
    }

    fn peers_of(&self, at: Address) -> Result<Vec<NodeId>> {
        self.machines[at].call(|node| Ok(node.group.members.peers()))
    }

    /// A removal also puts out those whom the removed machine admitted, unless the remover knows of them.
    pub fn ensure_knows_everyone(&self, at: Address) -> Result<()> {
        let peers = self.peers_of(at)?;
        let unknown =
            self.members().into_iter().find(|&other| other != at && !peers.contains(&self.machines[other].id));
        unknown.map_or(Ok(()), |other| anyhow::bail!("m{at} does not have m{other} as a member"))
    }

    /// Calls off a leave that did not finish, and writes off a machine whose leave finished unseen.
    fn call_off_leaving(&mut self) -> Result<()> {
        for at in self.members() {
            let membership = self.machines[at].call(|node| Ok(node.group.belonging().membership))?;
            match membership.as_str() {
                "leaving" => self.machines[at].call(|node| block_on(node.group.stay()))?,
                "left" => self.destroy(at),
                _ => {}
            }
        }
        Ok(())
    }

    /// Removes the machines that are gone. It succeeds once every member has the same, right list.
    pub fn agree_on_members(&mut self) -> Result<()> {
        self.call_off_leaving()?;
        let members = self.members();
        members.iter().try_for_each(|&at| self.ensure_knows_everyone(at))?;
        let ids: Vec<NodeId> = members.iter().map(|&at| self.machines[at].id).collect();
        for stranger in self.peers_of(members[0])?.into_iter().filter(|peer| !ids.contains(peer)) {
            self.remove(members[0], stranger);
        }
        for &at in &members {
            ensure!(self.peers_of(at)?.len() == members.len() - 1, "m{at} has a member that is gone");
        }
        Ok(())
    }

    /// Gives a key of its own to whichever of a machine and its clone has stood aside.
    pub fn separate_clone(&mut self) -> Result<()> {
        let Some((original, clone)) = self.clone else { return Ok(()) };
        let is_aside = |&at: &Address| self.machines[at].call(|node| Ok(node.group.clones.is_aside())).unwrap_or(false);
        let at = [clone, original].into_iter().find(is_aside).context("neither has stood aside")?;
        self.machines[at].call(|node| {
            node.group.ensure_may_renew_identity(false)?;
            node.group.renew_identity(&NodeKey::from_seed(rand::random()), &node.settings())
        })?;
        history::note(format_args!("m{at} has stood aside, and takes a new key"));
        self.clone = None;
        self.machines[at].stop()?;
        self.machines[at].start(None)
    }
}
