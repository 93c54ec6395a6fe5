//! Giving every surviving file a path from the root.

use std::collections::BTreeSet;

use crate::draft::{Claim, Draft};
use crate::records::{Ino, Kind, Link};
use crate::sides::{Invalid, Side, Tree};

/// Three writers could go on undoing each other's repairs. So after this many a directory goes to the root, where it
/// can be in no cycle.
const MAX_REPAIRS: u32 = 8;

fn link_of<T: Tree>(draft: &Draft<'_, T>, dir: Ino) -> Result<(Link, Claim), T::Error> {
    let mut file = draft.file(dir)?;
    let is_directory = file.kind == Kind::Directory && file.links.len() == 1;
    let (id, link) = file.links.pop_first().filter(|_| is_directory).ok_or(Invalid::Unreachable(dir))?;
    Ok((link, (dir, id)))
}

pub(crate) fn undo_cycles<T: Tree>(draft: &mut Draft<'_, T>) -> Result<(), T::Error> {
    let (mut rooted, mut undone) = (BTreeSet::from([Ino::ROOT]), BTreeSet::new());
    let mut pending = draft.parents();
    while let Some(start) = pending.pop_first() {
        let (mut dir, mut path, mut on_path) = (start, Vec::new(), BTreeSet::new());
        while !rooted.contains(&dir) && on_path.insert(dir) {
            let (link, claim) = link_of(draft, dir)?;
            dir = link.dir;
            path.push((link, claim));
        }
        if rooted.contains(&dir) {
            rooted.append(&mut on_path);
        } else {
            let cycle = path.into_iter().skip_while(|(_, claim)| claim.0 != dir).collect();
            undo_latest_move(draft, cycle, &mut undone)?;
            pending.extend(on_path);
        }
    }
    Ok(())
}

/// Moves one directory of a cycle back to where the other side has it.
fn undo_latest_move<T: Tree>(
    draft: &mut Draft<'_, T>,
    mut cycle: Vec<(Link, Claim)>,
    undone: &mut BTreeSet<Ino>,
) -> Result<(), T::Error> {
    cycle.sort_by(|a, b| b.cmp(a));
    for (link, claim) in cycle.iter().filter(|(link, _)| link.repairs < MAX_REPAIRS) {
        for side in Side::BOTH {
            let other = draft.sides.live(side, claim.0)?.and_then(|mut file| file.links.remove(&claim.1));
            if let Some(other) = other.filter(|other| other.dir != link.dir && undone.insert(claim.0)) {
                draft.conflicts.insert(claim.0);
                return draft.relink(*claim, (other.dir, other.name));
            }
        }
    }
    cycle.into_iter().take(1).try_for_each(|(link, claim)| {
        draft.conflicts.insert(claim.0);
        draft.relink(claim, (Ino::ROOT, link.name))
    })
}

/// Brings back the deleted directories in which something survives.
pub(crate) fn revive_directories<T: Tree>(draft: &mut Draft<'_, T>) -> Result<(), T::Error> {
    for mut dir in draft.parents() {
        while let Some((file, false)) = draft.get(dir)? {
            draft.put(dir, file, true);
            dir = link_of(draft, dir)?.0.dir;
        }
    }
    Ok(())
}
