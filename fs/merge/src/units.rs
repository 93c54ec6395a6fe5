//! Keeping repositories and databases whole, and making conflict copies.
//!
//! A unit is a head and its members: a `.git` directory and all under it, or a database and its companions. The stamp
//! of the head's contents is the version of the whole unit. So the side whose head wins decides every member, and where
//! both have changed it the other side's unit is copied.

use std::collections::BTreeSet;

use crate::draft::{Claim, Draft, Place};
use crate::names::{COMPANION_SUFFIXES, MAX_NAME, database_of, is_repository};
use crate::records::{Attributes, ConflictCopy, Contents, Digest, File, Ino, Kind, Link, LinkId};
use crate::sides::{Invalid, Side, Sides, Tree, Verdict};
use crate::stamp::Stamp;

/// A file that belongs to a database by its name.
pub(crate) struct Companion {
    pub claim: Claim,
    pub suffix: &'static [u8],
}

/// The companions that one link of a file has on one side.
pub(crate) fn companions<T: Tree>(sides: &Sides<'_, T>, side: Side, claim: Claim) -> Result<Vec<Companion>, T::Error> {
    let link =
        sides.live(side, claim.0)?.filter(|it| it.kind == Kind::Other).and_then(|mut it| it.links.remove(&claim.1));
    let Some(link) = link.filter(|link| database_of(&link.name).is_none()) else { return Ok(Vec::new()) };
    let mut found = Vec::new();
    for suffix in COMPANION_SUFFIXES {
        let name = [&link.name, suffix].concat();
        let Some(ino) = sides.tree(side).lookup(link.dir, &name)? else { continue };
        let links = sides.live(side, ino)?.filter(|file| file.kind == Kind::Other).into_iter().flat_map(|it| it.links);
        let here = links.filter(|(_, other)| (other.dir, &other.name) == (link.dir, &name));
        found.extend(here.map(|(id, _)| Companion { claim: (ino, id), suffix }));
    }
    Ok(found)
}

pub(crate) fn companions_on_either_side<T: Tree>(
    sides: &Sides<'_, T>,
    claim: Claim,
) -> Result<Vec<Companion>, T::Error> {
    let mut found = companions(sides, Side::Ours, claim)?;
    found.extend(companions(sides, Side::Theirs, claim)?);
    found.sort_by_key(|companion| (companion.claim, companion.suffix));
    found.dedup_by_key(|companion| companion.claim);
    Ok(found)
}

/// Whether a file is the head of a unit on either side.
pub(crate) fn is_head<T: Tree>(sides: &Sides<'_, T>, ino: Ino) -> Result<bool, T::Error> {
    for side in Side::BOTH {
        let Some(file) = sides.live(side, ino)? else { continue };
        for (id, link) in file.links {
            if (file.kind == Kind::Directory && is_repository(&link.name))
                || !companions(sides, side, (ino, id))?.is_empty()
            {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// The head of the outermost unit of which a link is a member on one side.
fn head_of<T: Tree>(sides: &Sides<'_, T>, side: Side, kind: Kind, link: &Link) -> Result<Option<Ino>, T::Error> {
    let mut head = None;
    if let Some(name) = database_of(&link.name).filter(|_| kind == Kind::Other)
        && let Some(database) = sides.tree(side).lookup(link.dir, name)?
        && sides.live(side, database)?.is_some_and(|file| file.kind == Kind::Other)
    {
        head = Some(database);
    }
    let (mut dir, mut visited) = (link.dir, BTreeSet::new());
    while dir != Ino::ROOT {
        head = is_head(sides, dir)?.then_some(dir).or(head);
        let link = sides.live(side, dir)?.and_then(|mut file| file.links.pop_first());
        dir = link.filter(|_| visited.insert(dir)).ok_or(Invalid::Unreachable(dir))?.1.dir;
    }
    Ok(head)
}

/// Whose version of a unit stands, unless both have the same one or the unit is deleted.
fn judge<T: Tree>(sides: &Sides<'_, T>, head: Ino) -> Result<Option<Verdict>, T::Error> {
    let alone = |side: Side, file| {
        Ok((!sides.has_seen(side.other(), head, file)?).then_some(Verdict { winner: side, concurrent: false }))
    };
    match (&sides.live(Side::Ours, head)?, &sides.live(Side::Theirs, head)?) {
        (Some(ours), Some(theirs)) if ours.contents.stamp != theirs.contents.stamp => {
            Ok(Some(sides.judge([&ours.contents, &theirs.contents], |contents| contents.stamp)))
        }
        (Some(file), None) => alone(Side::Ours, file),
        (None, Some(file)) => alone(Side::Theirs, file),
        _ => Ok(None),
    }
}

/// The side that decides a link and its file, because its version of their unit stands.
///
/// A link that has moved into or out of the unit is decided by itself. So is a file whose losing version would
/// otherwise vanish unseen, which happens when a merge has put it into the unit.
pub(crate) fn deciding_side<T: Tree>(sides: &Sides<'_, T>, ino: Ino, id: LinkId) -> Result<Option<Side>, T::Error> {
    let (mut heads, mut members) = (BTreeSet::new(), BTreeSet::new());
    for side in Side::BOTH {
        if let Some(file) = sides.live(side, ino)?
            && let Some(link) = file.links.get(&id)
        {
            heads.insert(head_of(sides, side, file.kind, link)?);
            members.insert(side);
        }
    }
    let (Some(&Some(head)), 1) = (heads.first(), heads.len()) else { return Ok(None) };
    let Some(Verdict { winner, concurrent }) = judge(sides, head)? else { return Ok(None) };
    let is_copied = concurrent && members.contains(&winner.other());
    match sides.live(winner.other(), ino)? {
        Some(loser) if !is_copied && !sides.has_seen(winner, ino, &loser)? => Ok(None),
        _ => Ok(Some(winner)),
    }
}

/// Gives a database's companions the name that the database has now, in case the other side has renamed it.
pub(crate) fn reunite<T: Tree>(draft: &mut Draft<'_, T>, database: Ino) -> Result<(), T::Error> {
    let winner = judge(&draft.sides, database)?.map(|verdict| verdict.winner);
    for (id, link) in draft.live(database)?.into_iter().flat_map(|file| file.links) {
        let companions = match winner {
            Some(winner) => companions(&draft.sides, winner, (database, id))?,
            None => companions_on_either_side(&draft.sides, (database, id))?,
        };
        move_companions(draft, &companions, &(link.dir, link.name))?;
    }
    Ok(())
}

pub(crate) fn move_companions<T: Tree>(
    draft: &mut Draft<'_, T>,
    companions: &[Companion],
    (dir, database): &Place,
) -> Result<(), T::Error> {
    for Companion { claim, suffix } in companions.iter().filter(|it| database.len() + it.suffix.len() <= MAX_NAME) {
        draft.relink(*claim, (*dir, [database, *suffix].concat()))?;
    }
    Ok(())
}

/// Puts a copy of one side's file beside the version that won, with all its members if it is a head.
pub(crate) fn copy<T: Tree>(draft: &mut Draft<'_, T>, head: Ino, side: Side) -> Result<(), T::Error> {
    let file = draft.sides.live(side, head)?.ok_or(Invalid::Unreachable(head))?;
    let (_, beside) = draft.file(head)?.links.pop_first().ok_or(Invalid::Unreachable(head))?;
    let (_, name) = draft.free_conflict_name(&(beside.dir, beside.name), &file.contents.label)?;
    let version = file.contents.stamp;

    let mut pending = vec![(head, b"".to_vec(), (beside.dir, name.clone()))];
    for &id in file.links.keys() {
        for Companion { claim, suffix } in companions(&draft.sides, side, (head, id))? {
            pending.push((claim.0, suffix.to_vec(), (beside.dir, [&name, suffix].concat())));
        }
    }
    let mut visited = BTreeSet::new();
    while let Some((original, path, place)) = pending.pop() {
        let file = draft.sides.live(side, original)?.ok_or(Invalid::Unreachable(original))?;
        let (kind, source) = (file.kind, source([(head, version), (original, file.contents.stamp)], &path));
        let copy = copy_one(draft, (side, original), file, (source, version), place)?;
        if kind == Kind::Directory && visited.insert(original) {
            for (name, ino) in draft.sides.tree(side).entries(original)? {
                pending.push((ino, [&source[..], &name].concat(), (copy, name)));
            }
        }
    }
    Ok(())
}

/// Makes the copy, unless some writer has made it before. Returns its inode number.
fn copy_one<T: Tree>(
    draft: &mut Draft<'_, T>,
    original: (Side, Ino),
    file: File,
    (source, stamp): (Digest, Stamp),
    (dir, name): Place,
) -> Result<Ino, T::Error> {
    let number = source[..8].iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
    let ino = Ino(Ino::FIRST_COPY.0 + number % Ino::FIRST_COPY.0);
    match draft.get(ino)? {
        Some((made, _)) if made.copy.is_some_and(|copy| copy.source == source) => {}
        Some(_) => return Err(Invalid::Reused(ino).into()),
        None => {
            let copy = File {
                kind: file.kind,
                contents: Contents { stamp, ..file.contents },
                attributes: Attributes { stamp, ..file.attributes },
                links: [(LinkId::default(), Link { stamp, repairs: 0, dir, name })].into(),
                copy: Some(ConflictCopy { source, deleted: false }),
            };
            draft.put(ino, copy, true);
            draft.copies.insert(ino, original);
        }
    }
    Ok(ino)
}

/// Identifies a copy by the versions of its head and of itself, and by where it lies in its unit.
fn source(versions: [(Ino, Stamp); 2], path: &[u8]) -> Digest {
    let mut hasher = blake3::Hasher::new();
    for number in versions.into_iter().flat_map(|(ino, stamp)| [ino.0, stamp.generation, stamp.writer]) {
        hasher.update(&number.to_le_bytes());
    }
    hasher.update(path).finalize().into()
}
