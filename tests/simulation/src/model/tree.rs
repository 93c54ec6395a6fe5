//! The files of a volume at one moment, and the changes to them.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

pub type Contents = Arc<[u8]>;

/// Files by path. Directories are not modelled.
#[derive(Clone, Default, PartialEq)]
pub struct Tree(pub BTreeMap<String, Contents>);

/// Each one either happens completely or not at all, even in a crash.
#[derive(Clone)]
pub enum Edit {
    /// Writes a new file, and renames it over the path.
    Put {
        path: String,
        contents: Contents,
    },
    Overwrite {
        path: String,
        offset: usize,
        bytes: Contents,
    },
    Truncate {
        path: String,
        len: usize,
    },
    Rename {
        from: String,
        to: String,
    },
    Remove {
        path: String,
    },
}

impl Tree {
    pub fn with(&self, edit: &Edit) -> Self {
        let mut files = self.0.clone();
        match edit {
            Edit::Put { path, contents } => files.insert(path.clone(), contents.clone()),
            Edit::Overwrite { path, offset, bytes } => {
                let (mut contents, end) = (files[path].to_vec(), offset + bytes.len());
                contents.resize(contents.len().max(end), 0);
                contents[*offset..end].copy_from_slice(bytes);
                files.insert(path.clone(), contents.into())
            }
            Edit::Truncate { path, len } => {
                let mut contents = files[path].to_vec();
                contents.resize(*len, 0);
                files.insert(path.clone(), contents.into())
            }
            Edit::Rename { from, to } => files.remove(from).and_then(|contents| files.insert(to.clone(), contents)),
            Edit::Remove { path } => files.remove(path),
        };
        Self(files)
    }
}

impl fmt::Display for Edit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Put { path, contents } => write!(out, "put {} bytes in {path}", contents.len()),
            Self::Overwrite { path, offset, bytes } => write!(out, "write {} bytes at {offset} of {path}", bytes.len()),
            Self::Truncate { path, len } => write!(out, "truncate {path} to {len} bytes"),
            Self::Rename { from, to } => write!(out, "rename {from} to {to}"),
            Self::Remove { path } => write!(out, "remove {path}"),
        }
    }
}

/// What a node shows: for each path, its bytes or the reason why they cannot be read.
#[derive(Default)]
pub struct Observed(pub BTreeMap<String, Result<Vec<u8>, String>>);

impl Observed {
    /// The first way in which it contradicts `tree`. A file that cannot be read contradicts nothing.
    pub fn difference(&self, tree: &Tree) -> Option<String> {
        self.0.keys().chain(tree.0.keys()).find_map(|path| match (self.0.get(path), tree.0.get(path)) {
            (None, _) => Some(format!("{path} is missing")),
            (_, None) => Some(format!("{path} should not exist")),
            (Some(Ok(found)), Some(expected)) if found[..] != expected[..] => {
                Some(format!("{path} has the wrong bytes ({}, and should have {})", found.len(), expected.len()))
            }
            _ => None,
        })
    }

    pub fn ensure_readable(&self) -> anyhow::Result<()> {
        match self.0.iter().find_map(|(path, contents)| Some((path, contents.as_ref().err()?))) {
            Some((path, cause)) => anyhow::bail!("{path} cannot be read: {cause}"),
            None => Ok(()),
        }
    }
}
