//! Extended attributes.

use super::caller::Caller;
use super::{Files, acl};
use crate::base::{Error, Ino, Result, Time};
use crate::db::layout::{self, Part};
use crate::db::{Blob, Rows, Txn, go_on};

/// The kernel's own limits. A longer list of names could not be listed.
const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 65_536;
const MAX_LIST: u32 = 65_536;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetXattr {
    Either,
    Create,
    Replace,
}

impl Files {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        if self.attributes(ino)?.inode.xattr_list == 0 {
            return Err(Error::NoAttribute);
        }
        let db = self.store.handle()?;
        let (tree, ino) = self.trees.tree(db.live(), ino)?;
        tree.get(&layout::row(ino, Part::Xattr, name))?.map(|Blob(value)| value).ok_or(Error::NoAttribute)
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        if self.attributes(ino)?.inode.xattr_list > 0 {
            let db = self.store.handle()?;
            let (tree, ino) = self.trees.tree(db.live(), ino)?;
            let prefix = layout::row(ino, Part::Xattr, &[]);
            tree.scan_rows(&prefix, &[], &mut |key, _| {
                names.push(key[prefix.len()..].to_vec());
                Ok(go_on(true))
            })?;
        }
        Ok(names)
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr, caller: Caller) -> Result<()> {
        if value.len() > MAX_VALUE {
            return Err(Error::AttributeTooLarge);
        }
        self.capacity.ensure_room_for_metadata()?;
        self.edit_xattr(ino, name, |txn, exists| match (how, exists) {
            _ if is_acl(name) => acl::set(txn, ino, name, value, caller),
            (SetXattr::Create, true) => Err(Error::Exists),
            (SetXattr::Replace, false) => Err(Error::NoAttribute),
            _ => store(txn, ino, name, Some(value)),
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.edit_xattr(ino, name, |txn, exists| {
            if exists || is_acl(name) { store(txn, ino, name, None) } else { Err(Error::NoAttribute) }
        })
    }

    fn edit_xattr(&self, ino: Ino, name: &[u8], edit: impl FnOnce(&mut Txn<'_>, bool) -> Result<()>) -> Result<()> {
        check_name(name)?;
        self.writers.flush(ino)?;
        let mut txn = self.store.change()?;
        let exists = stored(&mut txn, ino, name)?.is_some();
        edit(&mut txn, exists)?;
        txn.inode(ino)?.changed = Time::now();
        txn.commit()
    }
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.len() > MAX_NAME => Err(Error::AttributeNameTooLong),
        Some([]) => Err(Error::Invalid),
        None if !is_acl(name) => Err(Error::Unsupported),
        _ => Ok(()),
    }
}

/// The attribute's value before this transaction.
pub(crate) fn stored(txn: &mut Txn<'_>, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
    if txn.inode(ino)?.xattr_list == 0 {
        return Ok(None);
    }
    Ok(txn.view().get(&layout::row(ino, Part::Xattr, name))?.map(|Blob(value)| value))
}

/// Sets or removes an attribute, at most once for each name in a transaction.
pub(crate) fn store(txn: &mut Txn<'_>, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
    let listed = |present: bool| if present { name.len() as u32 + 1 } else { 0 };
    let existed = stored(txn, ino, name)?.is_some();
    let inode = txn.inode(ino)?;
    inode.xattr_list = (inode.xattr_list + listed(value.is_some())).saturating_sub(listed(existed));
    if inode.xattr_list > MAX_LIST {
        return Err(Error::NoSpace);
    }
    let key = layout::row(ino, Part::Xattr, name);
    match value {
        Some(value) => txn.put_row(&key, &Blob(value.to_vec())),
        None if existed => txn.delete_row(&key),
        None => {}
    }
    Ok(())
}
