//! Settling each name that several files claim.

use crate::draft::{Claim, Draft, Place};
use crate::names::is_repository;
use crate::records::{File, Ino, Kind};
use crate::sides::Tree;
use crate::units;

pub(crate) fn settle<T: Tree>(draft: &mut Draft<'_, T>) -> Result<(), T::Error> {
    // A database sorts before its companions, so they have followed it before their own names are settled.
    while let Some(place) = draft.take_unsettled() {
        let mut claims = Vec::new();
        for claim in draft.claims(&place)? {
            let file = draft.file(claim.0)?;
            // No edit changes this order, or two writers could each give the name to the other's file.
            let stamp = file.links.get(&claim.1).map(|link| link.stamp).filter(|_| file.kind == Kind::Other);
            claims.push((file.kind, stamp, claim, file));
        }
        claims.sort();
        let Some((.., winner, kept)) = claims.pop() else { continue };
        for (.., loser, file) in claims {
            give_way(draft, &place, (winner, &kept), (loser, &file))?;
        }
    }
    Ok(())
}

fn give_way<T: Tree>(
    draft: &mut Draft<'_, T>,
    place: &Place,
    (winner, kept): (Claim, &File),
    (loser, file): (Claim, &File),
) -> Result<(), T::Error> {
    let staying = units::companions_on_either_side(&draft.sides, winner)?;
    let mut following = units::companions_on_either_side(&draft.sides, loser)?;
    let is_same = match (kept.kind, file.kind) {
        (Kind::Directory, Kind::Directory) => !is_repository(&place.1),
        (Kind::Other, Kind::Other) if winner.0 == loser.0 => true,
        (Kind::Other, Kind::Other) => {
            kept.contents.digest == file.contents.digest && staying.is_empty() && following.is_empty()
        }
        _ => false,
    };
    if !is_same || kept.attributes.digest != file.attributes.digest {
        draft.conflicts.insert(loser.0);
    }
    if is_same {
        if file.kind == Kind::Directory {
            move_entries(draft, loser.0, winner.0)?;
        }
        return draft.unlink(loser);
    }
    let aside = draft.free_conflict_name(place, &file.contents.label)?;
    following.retain(|companion| staying.iter().all(|other| other.claim != companion.claim));
    units::move_companions(draft, &following, &aside)?;
    draft.relink(loser, aside)
}

fn move_entries<T: Tree>(draft: &mut Draft<'_, T>, from: Ino, to: Ino) -> Result<(), T::Error> {
    for name in draft.names(from)? {
        for claim in draft.claims(&(from, name.clone()))? {
            draft.relink(claim, (to, name.clone()))?;
        }
    }
    Ok(())
}
