//! The index of the files that have the name of a conflict copy, so that listing them walks no tree.

use p2pfs_merge::{Link, parse_conflict_name};

use crate::base::{Error, Ino, Result};
use crate::db::{Mark, Txn, Version, View, layout};

/// No path that a program can use is deeper, and a damaged tree may have a loop.
const MAX_DEPTH: usize = 4096;
/// The length of the time in a label, such as `20270102T072900Z`.
const TIME_LEN: usize = 16;

/// A version that a merge has set aside. Paths start with `/` at the root.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Conflict {
    pub path: Vec<u8>,
    pub copy: Vec<u8>,
    pub writer: String,
    /// In RFC 3339, by the writer's clock.
    pub time: String,
}

/// The name that a link was set aside from, and the writer and the time in its label.
fn parse(link: &Link) -> Option<(Vec<u8>, String, String)> {
    let (original, label) = parse_conflict_name(&link.name)?;
    let label = str::from_utf8(label).ok()?;
    label.rmatch_indices('-').find_map(|(at, _)| {
        let time = label.get(at + 1..at + 1 + TIME_LEN).filter(|time| time.is_ascii())?;
        let time = format!("{}-{}-{}:{}:{}", &time[..4], &time[4..6], &time[6..11], &time[11..13], &time[13..]);
        humantime::parse_rfc3339(&time).is_ok().then(|| (original.clone(), label[..at].into(), time))
    })
}

fn is_conflict(version: Option<&Version>) -> bool {
    version.is_some_and(|it| it.file.is_live() && it.file.links.values().any(|link| parse(link).is_some()))
}

/// Keeps the index in step with a version that changes.
pub(crate) fn index_conflict(txn: &mut Txn<'_>, ino: Ino, before: Option<&Version>, after: Option<&Version>) {
    match (is_conflict(before), is_conflict(after)) {
        (false, true) => txn.put(&layout::conflict(ino), &Mark),
        (true, false) => txn.delete(&layout::conflict(ino)),
        _ => {}
    }
}

/// The path of a name in a directory, as `version_of` has the directories above it.
pub(crate) fn path_of(
    (mut dir, name): (Ino, &[u8]),
    version_of: impl Fn(Ino) -> Result<Option<Version>>,
) -> Result<Vec<u8>> {
    let mut names = vec![name.to_vec()];
    while dir != Ino::ROOT {
        let link = version_of(dir)?.and_then(|mut version| version.file.links.pop_first());
        let (_, link) = link.filter(|_| names.len() < MAX_DEPTH).ok_or_else(|| Error::damaged("the path of a file"))?;
        names.push(link.name);
        dir = link.dir.into();
    }
    Ok(names.iter().rev().flat_map(|name| [b"/", &name[..]]).flatten().copied().collect())
}

/// The conflict copies as they were last stamped, in the order of their paths.
pub(crate) fn conflicts(view: &View<'_>) -> Result<Vec<Conflict>> {
    let (version_of, mut all) = (|ino| view.get::<Version>(&layout::version(ino)), Vec::new());
    for (key, Mark) in view.page(layout::CONFLICTS, &[], usize::MAX)? {
        for link in version_of(Ino(layout::number(&key)?))?.iter().flat_map(|version| version.file.links.values()) {
            if let Some((original, writer, time)) = parse(link) {
                let [path, copy] = [&original, &link.name].map(|name| path_of((link.dir.into(), name), version_of));
                all.push(Conflict { path: path?, copy: copy?, writer, time });
            }
        }
    }
    all.sort();
    Ok(all)
}
