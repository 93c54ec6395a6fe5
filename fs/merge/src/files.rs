//! Deciding one file: whether it exists, its contents, its attributes and its links.

use std::collections::{BTreeMap, BTreeSet};

use crate::draft::Draft;
use crate::records::{File, Ino, Kind, Link, LinkId};
use crate::sides::{Invalid, Side, Tree};
use crate::units;

/// Returns the side whose contents lost and need a conflict copy, if one did.
pub(crate) fn decide<T: Tree>(draft: &mut Draft<'_, T>, ino: Ino) -> Result<Option<Side>, T::Error> {
    let [ours, theirs] = Side::BOTH.map(|side| draft.sides.tree(side).file(ino));
    let (ours, theirs) = (ours?, theirs?);
    let identity = |file: &File| (file.kind, file.copy.map(|copy| copy.source));
    if ours.as_ref().zip(theirs.as_ref()).is_some_and(|(ours, theirs)| identity(ours) != identity(theirs)) {
        return Err(Invalid::Reused(ino).into());
    }
    match (ours, theirs) {
        (Some(ours), Some(theirs)) if ours.is_live() && theirs.is_live() => return combine(draft, ino, [ours, theirs]),
        (Some(file), _) if file.is_live() => keep_if_new(draft, ino, Side::Ours, file)?,
        (_, Some(file)) if file.is_live() => keep_if_new(draft, ino, Side::Theirs, file)?,
        (ours, theirs) => ours.max(theirs).into_iter().for_each(|deleted| draft.put(ino, deleted, false)),
    }
    Ok(None)
}

/// A file that one side lacks survives if any of it is news to that side, or if its unit does.
fn keep_if_new<T: Tree>(draft: &mut Draft<'_, T>, ino: Ino, side: Side, file: File) -> Result<(), T::Error> {
    let is_new = !draft.sides.has_seen(side.other(), ino, &file)?;
    let mut links = BTreeMap::new();
    for (&id, link) in &file.links {
        if units::deciding_side(&draft.sides, ino, id)?.map_or(is_new, |winner| winner == side) {
            links.insert(id, link.clone());
        }
    }
    match links.is_empty() {
        true => draft.put(ino, file, false),
        false => draft.put(ino, File { links, ..file }, true),
    }
    Ok(())
}

fn combine<T: Tree>(draft: &mut Draft<'_, T>, ino: Ino, files: [File; 2]) -> Result<Option<Side>, T::Error> {
    let (sides, [ours, theirs]) = (&draft.sides, &files);
    let (mut links, mut deciders, mut overruled) = (BTreeMap::new(), Vec::new(), false);
    for id in ours.links.keys().chain(theirs.links.keys()).copied().collect::<BTreeSet<LinkId>>() {
        let versions = [ours.links.get(&id), theirs.links.get(&id)];
        let deciding = units::deciding_side(sides, ino, id)?;
        deciders.push(deciding);
        let link = match (deciding, versions) {
            (Some(winner), _) => versions[winner as usize],
            (None, [Some(ours), Some(theirs)]) => {
                let verdict = sides.judge([ours, theirs], |link| link.stamp);
                overruled |= verdict.concurrent && (ours.dir, &ours.name) != (theirs.dir, &theirs.name);
                versions[verdict.winner as usize]
            }
            (None, [Some(link), None]) => Some(link).filter(|link| !sides.covers(Side::Theirs, link.stamp)),
            (None, [_, link]) => link.filter(|link| !sides.covers(Side::Ours, link.stamp)),
        };
        links.extend(link.map(|link| (id, link.clone())));
    }
    // Each side removed a link while it had another, so neither meant to delete the file.
    if links.is_empty() {
        let greatest: Option<(&LinkId, &Link)> = ours.links.iter().chain(&theirs.links).max();
        links.extend(greatest.map(|(&id, link)| (id, link.clone())));
    }

    // A file that also has a name outside its unit is decided by itself.
    let by_unit = deciders.first().copied().flatten().filter(|_| !deciders.contains(&None));
    let contents = sides.judge([&ours.contents, &theirs.contents], |contents| contents.stamp);
    let attributes = sides.judge([&ours.attributes, &theirs.attributes], |attributes| attributes.stamp);
    overruled |= attributes.concurrent && ours.attributes.digest != theirs.attributes.digest;
    let is_different = ours.kind == Kind::Other && ours.contents.digest != theirs.contents.digest;
    let needs_copy = by_unit.is_none() && contents.concurrent && (is_different || units::is_head(sides, ino)?);

    let merged = File {
        contents: files[by_unit.unwrap_or(contents.winner) as usize].contents.clone(),
        attributes: files[by_unit.unwrap_or(attributes.winner) as usize].attributes,
        links,
        ..*ours
    };
    draft.put(ino, merged, true);
    draft.conflicts.extend((overruled || needs_copy).then_some(ino));
    Ok(needs_copy.then_some(contents.winner.other()))
}
