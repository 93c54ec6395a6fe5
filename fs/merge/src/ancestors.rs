//! Giving every surviving file a path from the root.

use std::collections::BTreeSet;

use crate::draft::{Claim, Draft};
use crate::records::{File, Ino, Kind, Link};
use crate::sides::{Invalid, Side, Tree};
use crate::units;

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

/// A directory that one side has moved and the other deleted survives as a moved file does, with what is in it.
pub(crate) fn revive_contents<T: Tree>(draft: &mut Draft<'_, T>, top: Ino) -> Result<(), T::Error> {
    let Some(side) = side_that_rescued(draft, top)? else { return Ok(()) };
    let (mut pending, mut visited) = (vec![top], BTreeSet::from([top]));
    while let Some(dir) = pending.pop() {
        for (_, ino) in draft.sides.tree(side).entries(dir)? {
            let (Some(file), None) = (draft.sides.live(side, ino)?, draft.sides.live(side.other(), ino)?) else {
                continue;
            };
            let kept = draft.live(ino)?.map(|kept| kept.links).unwrap_or_default();
            let mut links = kept.clone();
            for (&id, link) in file.links.iter().filter(|(_, link)| link.dir == dir) {
                if units::deciding_side(&draft.sides, ino, id)? != Some(side.other()) {
                    links.insert(id, link.clone());
                }
            }
            pending.extend((file.kind == Kind::Directory && !links.is_empty() && visited.insert(ino)).then_some(ino));
            if links != kept {
                draft.conflicts.insert(top);
                draft.put(ino, File { links, ..file }, true);
            }
        }
    }
    Ok(())
}

/// The side that has moved a directory which the other knew and has deleted.
fn side_that_rescued<T: Tree>(draft: &Draft<'_, T>, ino: Ino) -> Result<Option<Side>, T::Error> {
    let Some(file) = draft.live(ino)?.filter(|file| file.kind == Kind::Directory) else { return Ok(None) };
    for side in Side::BOTH {
        let has_seen = |stamp| draft.sides.covers(side.other(), stamp);
        let is_moved = has_seen(file.contents.stamp) && file.links.values().any(|link| !has_seen(link.stamp));
        if is_moved && draft.sides.live(side.other(), ino)?.is_none() {
            return Ok(Some(side));
        }
    }
    Ok(None)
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
