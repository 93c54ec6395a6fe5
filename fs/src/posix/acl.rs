//! POSIX ACLs. The kernel enforces them; the filesystem keeps them in step with the mode and hands them down.

use super::attributes::SETGID;
use super::caller::Caller;
use super::xattr;
use crate::base::{Error, Ino, Result};
use crate::db::{FileKind, Txn};

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
const ENTRY: usize = 8;
const USER_OBJ: u8 = 0x01;
const USER: u8 = 0x02;
const GROUP_OBJ: u8 = 0x04;
const GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// An ACL in the kernel's form: a header, then entries of tag (2 bytes), permissions (2) and id (4).
struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions that the mode shows are: the owner's, the mask's or else the group's, and others'.
    shown: [usize; 3],
}

impl Acl {
    fn parse(bytes: Vec<u8>) -> Result<Self> {
        let entries = bytes.strip_prefix(&HEADER).filter(|rest| rest.len() % ENTRY == 0).ok_or(Error::Invalid)?;
        let find = |tag| Some(HEADER.len() + ENTRY * entries.chunks(ENTRY).position(|e| e[..2] == [tag, 0])? + 2);
        match (find(USER_OBJ), find(MASK).or(find(GROUP_OBJ)), find(OTHER)) {
            (Some(user), Some(group), Some(other)) => Ok(Self { bytes, shown: [user, group, other] }),
            _ => Err(Error::Invalid),
        }
    }

    fn stored(txn: &mut Txn<'_>, ino: Ino, name: &[u8]) -> Result<Option<Self>> {
        xattr::stored(txn, ino, name)?.map(Self::parse).transpose()
    }

    fn permissions(&self) -> u16 {
        self.shown.iter().fold(0, |mode, &at| mode << 3 | u16::from(self.bytes[at] & 7))
    }

    fn set_permissions(&mut self, mode: u16) {
        for (at, shift) in self.shown.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// The bytes to store. An ACL that says no more than a mode does is not stored.
    fn extended(&self) -> Option<&[u8]> {
        (self.bytes.len() > HEADER.len() + 3 * ENTRY).then_some(&self.bytes)
    }
}

pub(crate) fn set(txn: &mut Txn<'_>, ino: Ino, name: &[u8], value: &[u8], caller: Caller) -> Result<()> {
    let acl = Acl::parse(value.to_vec())?;
    if name == DEFAULT {
        return xattr::store(txn, ino, name, Some(value));
    }
    let inode = txn.inode(ino)?;
    inode.mode = inode.mode & !0o777 | acl.permissions();
    if inode.mode & SETGID != 0 && !caller.may_keep_setgid(inode.gid) {
        inode.mode &= !SETGID;
    }
    xattr::store(txn, ino, name, acl.extended())
}

/// Changes the ids of the users and groups that an ACL names, and keeps its entries in their usual order.
pub(crate) fn renumber(mut value: Vec<u8>, user: impl Fn(u32) -> u32, group: impl Fn(u32) -> u32) -> Vec<u8> {
    let (entries, _) = value.get_mut(HEADER.len()..).unwrap_or_default().as_chunks_mut::<ENTRY>();
    let id = |&[_, _, _, _, id @ ..]: &[u8; ENTRY]| u32::from_le_bytes(id);
    for entry in entries.iter_mut() {
        let new = match entry[0] {
            USER => user(id(entry)),
            GROUP => group(id(entry)),
            _ => continue,
        };
        entry[4..].copy_from_slice(&new.to_le_bytes());
    }
    entries.sort_by_key(|entry| (entry[0], id(entry)));
    value
}

/// Carries a new mode into the inode's ACL.
pub(crate) fn follow_mode(txn: &mut Txn<'_>, ino: Ino) -> Result<()> {
    let Some(mut acl) = Acl::stored(txn, ino, ACCESS)? else { return Ok(()) };
    acl.set_permissions(txn.inode(ino)?.mode);
    xattr::store(txn, ino, ACCESS, acl.extended())
}

/// Narrows a new inode's mode by its directory's default ACL, or by the umask where there is none.
pub(crate) fn inherit(txn: &mut Txn<'_>, parent: Ino, ino: Ino, umask: u16) -> Result<()> {
    let kind = txn.inode(ino)?.kind;
    if kind == FileKind::Symlink {
        return Ok(());
    }
    let Some(mut acl) = Acl::stored(txn, parent, DEFAULT)? else {
        txn.inode(ino)?.mode &= !(umask & 0o777);
        return Ok(());
    };
    if kind == FileKind::Directory {
        xattr::store(txn, ino, DEFAULT, Some(&acl.bytes))?;
    }
    let inode = txn.inode(ino)?;
    inode.mode &= !0o777 | acl.permissions();
    acl.set_permissions(inode.mode);
    xattr::store(txn, ino, ACCESS, acl.extended())
}
