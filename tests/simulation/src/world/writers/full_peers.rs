//! A shared volume fills the group. Deleting must free space, and every head on the way must restore whole.

use std::time::Duration;

use anyhow::{Context, Result};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::VOLUME;
use crate::history;
use crate::model::WriteId;
use crate::network::Address;
use crate::world::World;
use crate::world::finale::{FILLER_SIZE, MOST_FILLERS, MOST_MEMBERS_TO_FILL, SMALL_OFFER};

impl World {
    /// Returns the owner, once the writers have settled again.
    pub(super) fn fill_group_with_writers(&mut self, owner: Address) -> Address {
        if self.members().len() > MOST_MEMBERS_TO_FILL {
            return owner;
        }
        // What earlier rounds have left could fill the small offers by itself.
        self.eventually("an empty volume takes no space", |world| world.empty_shared(owner));
        history::fault("the group fills up");
        self.set_offers(SMALL_OFFER);
        let (copies, mut last) = (self.copies(), Vec::new());
        for _ in 0..MOST_FILLERS {
            let at = *copies.choose(&mut self.rng).expect("there is a copy");
            // Two files share a pack, so that some packs have to be copied.
            last = (0..2).filter_map(|_| self.save_new(at, FILLER_SIZE / 2)).collect();
            if last.len() < 2 || self.sync_writer(at, true).is_err() {
                break;
            }
        }
        // A merge may take a file away just before it is deleted here.
        let _ = self.delete_on_each_writer(owner, 2, &last);
        let pause = Duration::from_millis(self.rng.random_range(0..30_000));
        self.rest(pause);
        if self.rng.random_ratio(1, 2) {
            // The owner is lost part of the way, so only its last head is left.
            if self.spend_loss(owner).is_some() {
                self.destroy(owner);
            }
        } else {
            self.eventually("deleting makes room for the changes that wait", |world| {
                world.delete_on_each_writer(owner, 1, &last)?;
                world.copies().into_iter().try_for_each(|at| world.sync_writer(at, true))
            });
        }
        self.set_offers(self.plan.settings.offer);
        self.settle_writers()
    }

    /// Deletes the snapshots, and about one in `odds` of each machine's files apart from those `kept`.
    fn delete_on_each_writer(&mut self, owner: Address, odds: u32, kept: &[WriteId]) -> Result<()> {
        for at in self.copies() {
            for file in self.stat_writer(at, None)? {
                if !kept.contains(&file.2) && self.rng.random_ratio(1, odds) {
                    self.remove_shared(at, file)?;
                }
            }
        }
        let snapshots = self.snapshots((VOLUME, owner)).context("its snapshots cannot be listed")?;
        snapshots.into_iter().try_for_each(|(name, _)| self.remove_snapshot((VOLUME, owner), name))
    }
}
