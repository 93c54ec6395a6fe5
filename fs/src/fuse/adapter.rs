//! FUSE requests as calls on a [`Volume`].
//!
//! There are no file handles. The kernel is told to skip `open` and `opendir`, requests name inodes, and a file without
//! names lives until the kernel forgets it. Locks are left to the kernel, which sees every user of the volume.
//!
//! Only the mount of a shared volume answers `open`, to learn which files are being written, and takes locks itself.

use std::ffi::OsStr;
use std::io;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr, StatxAttributes, StatxMask, TimeOrNow,
    WriteFlags,
};
use parking_lot::RwLockReadGuard;

use super::locking::LockRequest;
use super::owners::IdMap;
use super::polling::Pollers;
use super::served::Served;
use super::translate::{allocation, attr, caller, errno, file_flags, file_type, generation, kind_of_mode, time};
use super::waiting::Read;
use super::{AccessTimes, HEALTH_XATTR};
use crate::base::{Error, Ino, Result};
use crate::db::{FileKind, Inode};
use crate::locks::{Lock, Locker};
use crate::posix::{Attributes, BLOCK, Caller, Changes, MAX_NAME, NewFile, Rename, Seek, SetXattr};

/// Every change passes through this kernel, so what it has cached stays true.
const TTL: Duration = Duration::from_secs(24 * 60 * 60);
const NO_HANDLE: FileHandle = FileHandle(0);

const MAX_WRITE: u32 = 1 << 20;
/// Reads that wait for peers count against this. Once it is reached, no file's reads go ahead.
const MAX_BACKGROUND: u16 = 1024;
const MAX_COPY: u64 = 1 << 30;
/// A read or write of this size keeps a core busy, so another thread should take the next request.
const LONG: usize = 64 << 10;
/// A 32-bit program's `statfs` fails with EOVERFLOW on a larger count.
const MAX_FILES: u64 = u32::MAX as u64;

/// Not `FUSE_ASYNC_DIO`: with it the kernel can keep stale pages after an asynchronous direct write.
const WANTED: [InitFlags; 10] = [
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_READDIRPLUS_AUTO,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_NO_OPEN_SUPPORT,
    InitFlags::FUSE_NO_OPENDIR_SUPPORT,
    // Without it the kernel asks for `security.capability` before every write.
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
];

/// Answers with `$ok` if `$result` is one, else with its errno.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $ok:expr) => {
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(error)),
        }
    };
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, () => $reply.ok())
    };
}

/// On a follower, it has whether the tree will stay as it is until the kernel has been told.
#[derive(Default)]
struct Lifetimes<'a>(Option<RwLockReadGuard<'a, bool>>);

impl Lifetimes<'_> {
    /// Snapshots come and go untold, so the kernel asks again for their names.
    fn of(&self, ino: Ino) -> Duration {
        let changes_unseen = match ino.is_shelved() {
            true => ino == Ino::SNAPSHOTS || ino.is_snapshot_root(),
            false => self.0.as_deref() == Some(&false),
        };
        if changes_unseen { Duration::ZERO } else { TTL }
    }
}

pub struct Adapter {
    served: Arc<Served>,
    pollers: Pollers,
}

impl Deref for Adapter {
    type Target = Served;

    fn deref(&self) -> &Served {
        &self.served
    }
}

impl Adapter {
    pub fn new(served: Arc<Served>, pollers: Pollers) -> Self {
        Self { served, pollers }
    }

    fn ino(&self, ino: INodeNo) -> Ino {
        if ino == INodeNo::ROOT { self.root } else { self.volume.inode_for(Ino(ino.0)) }
    }

    fn under_alias(&self, attributes: &Attributes) -> Option<Attributes> {
        let (ino, born) = self.volume.alias(attributes.ino)?;
        Some(Attributes { ino, inode: Inode { born, ..attributes.inode.clone() } })
    }

    fn generation(&self, attributes: &Attributes) -> Generation {
        generation(self.under_alias(attributes).as_ref().unwrap_or(attributes))
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: NewFile<'_>) -> Result<Attributes> {
        self.volume.despite_joins(|| self.volume.make(self.ino(parent), name.as_bytes(), new))
    }

    /// Settles how long the kernel may keep the answer to a request about this inode. It is held until that is sent.
    fn lifetimes(&self, ino: INodeNo) -> Lifetimes<'_> {
        Lifetimes((self.follows && !self.ino(ino).is_shelved()).then(|| self.volume.kernel_may_cache()))
    }

    /// The attributes for a reply that gives the kernel a reference.
    fn hold(&self, attributes: &Attributes) -> FileAttr {
        // A snapshot that is mounted by itself cannot be deleted, and needs no count.
        if self.root == Ino::ROOT {
            self.volume.hold(attributes.ino);
        }
        self.attr(attributes)
    }

    fn attr(&self, attributes: &Attributes) -> FileAttr {
        let stored = attr(self.under_alias(attributes).as_ref().unwrap_or(attributes));
        FileAttr { uid: self.owners.users.local(stored.uid), gid: self.owners.groups.local(stored.gid), ..stored }
    }

    fn new_file(&self, kind: FileKind, mode: u32, umask: u32, owner: Owner) -> NewFile<'static> {
        let (uid, gid) = (self.owners.users.stored(owner.uid), self.owners.groups.stored(owner.gid));
        NewFile { umask: umask as u16, ..NewFile::new(kind, mode as u16, uid, gid) }
    }

    /// The volume compares a caller's groups with a file's stored group, so under a map that is settled here.
    fn caller(&self, request: &Request, ino: INodeNo) -> Caller {
        let caller = caller(request);
        let file = (!self.owners.is_identity()).then(|| self.volume.attributes(self.ino(ino)).ok()).flatten();
        match file.filter(|file| u32::from(file.inode.mode) & libc::S_ISGID != 0).map(|file| file.inode.gid) {
            Some(gid) if caller.may_keep_setgid(self.owners.groups.local(gid)) => Caller { gid, ..caller },
            Some(_) => Caller { uid: u32::MAX, gid: u32::MAX, pid: 0 },
            None => caller,
        }
    }

    /// Whether a merge has removed the directory that the kernel went by. ESTALE then makes the kernel look the path
    /// up again, which may lead to another by now. It knows by itself of a directory that was removed here.
    fn is_stale(&self, made: &Result<Attributes>) -> bool {
        self.reports_opens && matches!(made, Err(Error::NotFound))
    }

    fn entry(&self, made: Result<Attributes>, reply: ReplyEntry) {
        if self.is_stale(&made) {
            return reply.error(Errno::ESTALE);
        }
        answer!(reply, made, made => reply.entry(&Lifetimes::default().of(made.ino), &self.hold(&made), self.generation(&made)));
    }

    fn open_shared(&self, ino: Ino, for_writing: bool, reply: ReplyOpen) {
        let is_current = self.volume.open_file(ino, for_writing);
        if !is_current && !self.volume.attributes(ino).is_ok_and(|found| found.inode.links > 0) {
            // A merge has just removed the name that the kernel went by. This error makes it look the name up again.
            for_writing.then(|| self.volume.close_file(ino));
            return reply.error(Errno::ESTALE);
        }
        let keeps_pages = is_current && *self.times.lock() != AccessTimes::Strict;
        let flags = if keeps_pages { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() };
        reply.opened(self.new_handle(for_writing), flags);
        // This work overlaps the program's waking up, which wins back much of what answering `open` costs.
        if !for_writing && !ino.is_shelved() {
            self.volume.expect_read(ino);
        }
    }

    /// The handle of a file that has just been created.
    fn open_new(&self, ino: Ino) -> FileHandle {
        if !self.reports_opens {
            return NO_HANDLE;
        }
        self.volume.open_file(ino, true);
        self.new_handle(true)
    }

    fn new_handle(&self, for_writing: bool) -> FileHandle {
        FileHandle(self.next_handle.fetch_add(2, Ordering::Relaxed) | u64::from(for_writing))
    }

    fn note_access(&self, ino: INodeNo) {
        let times = *self.times.lock();
        if times != AccessTimes::Never {
            // A read does not fail because its time cannot be stored.
            let _ = self.volume.note_access(self.ino(ino), times == AccessTimes::Strict);
        }
    }
}

fn sized(value: Result<Vec<u8>>, size: u32, reply: ReplyXattr) {
    answer!(reply, value, value => match size {
        0 => reply.size(value.len() as u32),
        size if value.len() > size as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    });
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        for wanted in WANTED {
            if config.add_capabilities(wanted).is_err() {
                return Err(io::Error::other(format!("this kernel lacks {wanted:?}; p2pfs needs Linux 5.11 or later")));
            }
        }
        if self.follows {
            // The kernel then drops a changed file's pages before it reads them, and need not wait to be told.
            let _ = config.add_capabilities(InitFlags::FUSE_AUTO_INVAL_DATA);
        }
        if self.reports_opens {
            let locks = config.add_capabilities(InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS);
            locks.map_err(|missing| io::Error::other(format!("this kernel lacks {missing:?}")))?;
        }
        // These only tune, so a kernel that wants less gets its way.
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(MAX_BACKGROUND);
        let _ = config.set_congestion_threshold(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.pollers.turn(false);
        let lifetimes = self.lifetimes(parent);
        if name == "." || name == ".." {
            // The kernel is turning a file handle back into an inode, for NFS or `open_by_handle_at`.
            let found = self.volume.hold_by_number(self.ino(parent), name == "..");
            return answer!(reply, found, found => {
                reply.entry(&lifetimes.of(found.ino), &self.attr(&found), self.generation(&found));
            });
        }
        match self.volume.despite_joins(|| self.volume.lookup(self.ino(parent), name.as_bytes())) {
            // Inode 0 lets the kernel remember that the name is missing.
            Err(Error::NotFound) => {
                let inode = NewFile::new(FileKind::Regular, 0, 0, 0).inode(Ino(0));
                reply.entry(
                    &lifetimes.of(self.ino(parent)),
                    &self.attr(&Attributes { ino: Ino(0), inode }),
                    Generation(0),
                );
            }
            found => {
                answer!(reply, found, found => reply.entry(&lifetimes.of(found.ino), &self.hold(&found), self.generation(&found)))
            }
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        if self.root == Ino::ROOT {
            self.volume.release(self.ino(ino), count);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.pollers.turn(false);
        let lifetimes = self.lifetimes(ino);
        let found = self.volume.attributes(self.ino(ino));
        answer!(reply, found, found => reply.attr(&lifetimes.of(found.ino), &self.attr(&found)));
    }

    fn statx(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let _turn = self.pollers.turn(false);
        let lifetimes = self.lifetimes(ino);
        answer!(reply, self.volume.attributes(self.ino(ino)), found => {
            let (attr, none) = (self.attr(&found), StatxAttributes::empty());
            let statx = StatxAttr { attr, btime: Some(attr.crtime), attributes: none, attributes_mask: none };
            reply.statx(&lifetimes.of(found.ino), &statx);
        });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.pollers.turn(false);
        // A request that sets nothing is all that we hear of `chown(-1, -1)`, or of `fallocate` on a setuid file.
        let empty = mode.or(uid).or(gid).is_none() && size.is_none() && accessed.or(modified).is_none();
        let changes = Changes {
            mode: mode.map(|mode| mode as u16),
            uid: uid.map(|uid| self.owners.users.stored(uid)),
            gid: gid.map(|gid| self.owners.groups.stored(gid)),
            size,
            accessed: accessed.map(time),
            modified: modified.map(time),
            drop_privileges: (kill_suid_gid || empty).then(|| self.caller(request, ino)),
        };
        answer!(reply, self.volume.set_attributes(self.ino(ino), changes), set => reply.attr(&TTL, &self.attr(&set)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.note_access(ino);
        answer!(reply, self.volume.link_target(self.ino(ino)), target => reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = kind_of_mode(mode).map(|kind| NewFile { device, ..self.new_file(kind, mode, umask, owner) });
        self.entry(new.and_then(|new| self.make(parent, name, new)), reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.pollers.turn(false);
        let new = self.new_file(FileKind::Directory, mode, umask, owner);
        self.entry(self.make(parent, name, new), reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let _turn = self.pollers.turn(false);
        let new =
            NewFile { target: target.as_os_str().as_bytes(), ..self.new_file(FileKind::Symlink, 0o777, 0, owner) };
        self.entry(self.make(parent, name, new), reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.pollers.turn(false);
        let made = self.make(parent, name, self.new_file(FileKind::Regular, mode, umask, owner));
        if self.is_stale(&made) {
            return reply.error(Errno::ESTALE);
        }
        answer!(reply, made, made => {
            reply.created(&TTL, &self.hold(&made), self.generation(&made), self.open_new(made.ino), FopenFlags::FOPEN_KEEP_CACHE);
        });
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let file = self.new_file(FileKind::Regular, mode, umask, owner);
        answer!(reply, self.volume.make_unnamed(self.ino(parent), file), made => {
            // The kernel takes one link off a new temporary file.
            let attr = FileAttr { nlink: 1, ..self.attr(&made) };
            reply.created(&TTL, &attr, self.generation(&made), self.open_new(made.ino), FopenFlags::FOPEN_KEEP_CACHE);
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.pollers.turn(false);
        self.entry(
            self.volume.despite_joins(|| self.volume.link(self.ino(ino), self.ino(parent), name.as_bytes())),
            reply,
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.pollers.turn(false);
        answer!(reply, self.volume.despite_joins(|| self.volume.unlink(self.ino(parent), name.as_bytes())));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.pollers.turn(false);
        answer!(reply, self.volume.despite_joins(|| self.volume.remove_directory(self.ino(parent), name.as_bytes())));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pollers.turn(false);
        let replace = !flags.contains(RenameFlags::RENAME_NOREPLACE);
        let how = match whiteout {
            Some(Owner { uid, gid }) => {
                Rename::Whiteout { uid: self.owners.users.stored(uid), gid: self.owners.groups.stored(gid), replace }
            }
            None if flags.contains(RenameFlags::RENAME_EXCHANGE) => Rename::Exchange,
            None if replace => Rename::Replace,
            None => Rename::NoReplace,
        };
        let (from, to) = (name.as_bytes(), new_name.as_bytes());
        let rename = || self.volume.rename((self.ino(parent), from), (self.ino(new_parent), to), how);
        answer!(reply, self.volume.despite_joins(rename));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.reports_opens {
            let _turn = self.pollers.turn(false);
            return self.open_shared(self.ino(ino), flags.0 & libc::O_ACCMODE != libc::O_RDONLY, reply);
        }
        // An answered `open` makes the kernel drop its pages, so that the next read reaches us and gets its time.
        match *self.times.lock() {
            AccessTimes::Strict => reply.opened(NO_HANDLE, FopenFlags::empty()),
            _ => reply.error(Errno::ENOSYS),
        }
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.pollers.turn(size as usize >= LONG);
        if flags.0 & libc::O_NOATIME == 0 {
            self.note_access(ino);
        }
        let read = Read { request: request.unique().0, thread: request.pid(), ino: self.ino(ino), offset, size };
        self.served.read(read, reply);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        opened: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.pollers.turn(data.len() >= LONG);
        let unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID).then(|| self.caller(request, ino));
        let (volume, ino) = (self.volume.clone(), self.ino(ino));
        let write = move |data: &[u8], reply: ReplyWrite, room: Result<()>| {
            let mut unanswered = Some(reply);
            let mut ack = || unanswered.take().into_iter().for_each(|reply| reply.written(data.len() as u32));
            let written = room.and_then(|()| {
                if let Some(caller) = unprivileged {
                    volume.drop_privileges(ino, caller)?;
                }
                // Pages of a mapping may be written after the last close, so no flush need follow them.
                match flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
                    true => volume.write(ino, offset, data).and_then(|()| volume.flush(ino)).map(|()| ack()),
                    false if opened.0 & libc::O_APPEND != 0 => volume.append_with_ack(ino, offset, data, ack),
                    false => volume.write_with_ack(ino, offset, data, ack),
                }
            });
            if let (Some(reply), Err(error)) = (unanswered, written) {
                reply.error(errno(error));
            }
        };
        if self.volume.has_room() {
            return write(data, reply, Ok(()));
        }
        // No signal may end the writing back of a mapping's pages, since nobody would write them again.
        let thread = if flags.contains(WriteFlags::FUSE_WRITE_CACHE) { 0 } else { request.pid() };
        let (waiter, data) = ((request.unique().0, thread), data.to_vec());
        self.served.write_when_there_is_room(waiter, reply, move |reply, room| write(&data, reply, room));
    }

    fn flush(&self, _: &Request, ino: INodeNo, _: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        let _turn = self.pollers.turn(false);
        let flushed = self.volume.flush(self.ino(ino));
        if self.reports_opens {
            // Closing any descriptor of a file ends the process's `fcntl` locks on it.
            self.volume.unlock(self.ino(ino), |locker| locker.owner == owner.0, 0, u64::MAX);
        }
        answer!(reply, flushed);
    }

    fn getlk(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        _: u32,
        reply: ReplyLock,
    ) {
        let _turn = self.pollers.turn(true);
        match self.volume.test_lock(self.ino(ino), owner.0, Lock { start, end, exclusive: kind == libc::F_WRLCK }) {
            Some((held, pid)) => {
                reply.locked(held.start, held.end, if held.exclusive { libc::F_WRLCK } else { libc::F_RDLCK }, pid)
            }
            None => reply.locked(start, end, libc::F_UNLCK, 0),
        }
    }

    fn setlk(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (_turn, ino) = (self.pollers.turn(false), self.ino(ino));
        if kind == libc::F_UNLCK {
            self.volume.unlock(ino, |locker| locker.owner == owner.0, start, end);
            return reply.ok();
        }
        let (locker, lock) =
            (Locker { owner: owner.0, pid, handle: handle.0 }, Lock { start, end, exclusive: kind == libc::F_WRLCK });
        self.served
            .lock(LockRequest { request: request.unique().0, thread: request.pid(), ino, locker, lock, waits }, reply);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pollers.turn(false);
        if self.reports_opens {
            self.volume.unlock(self.ino(ino), |locker| locker.handle == handle.0, 0, u64::MAX);
            if handle.0 & 1 == 1 {
                self.volume.close_file(self.ino(ino));
            }
        }
        reply.ok();
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.pollers.turn(false);
        answer!(reply, self.volume.fsync(self.ino(ino)));
    }

    fn fsyncdir(&self, _: &Request, dir: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.pollers.turn(false);
        answer!(reply, self.volume.fsync(self.ino(dir)));
    }

    fn readdir(&self, _: &Request, dir: INodeNo, _: FileHandle, cookie: u64, mut reply: ReplyDirectory) {
        let _turn = self.pollers.turn(false);
        self.note_access(dir);
        let listed = self.volume.list(self.ino(dir), cookie, |entry| {
            Ok(!reply.add(
                INodeNo(self.volume.number_for(entry.ino).0),
                entry.cookie,
                file_type(entry.kind),
                OsStr::from_bytes(entry.name),
            ))
        });
        answer!(reply, listed);
    }

    fn readdirplus(&self, _: &Request, dir: INodeNo, _: FileHandle, cookie: u64, mut reply: ReplyDirectoryPlus) {
        let _turn = self.pollers.turn(false);
        self.note_access(dir);
        let (mut added, lifetimes) = (false, self.lifetimes(dir));
        let listed = self.volume.list(self.ino(dir), cookie, |entry| {
            let (found, name) = (self.volume.attributes(entry.ino)?, OsStr::from_bytes(entry.name));
            let fits = !reply.add(
                INodeNo(self.volume.number_for(entry.ino).0),
                entry.cookie,
                name,
                &lifetimes.of(found.ino),
                &self.attr(&found),
                self.generation(&found),
            );
            if fits && name != "." && name != ".." {
                self.hold(&found);
                added = true;
            }
            Ok(fits)
        });
        // What is held must reach the kernel. The error comes again with the next request.
        answer!(reply, if added { Ok(()) } else { listed });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.volume.space(), space => {
            let (used, free) = (space.used_bytes.div_ceil(BLOCK), space.free_bytes / BLOCK);
            let (free_files, block) = (MAX_FILES.saturating_sub(space.files), BLOCK as u32);
            reply.statfs(used + free, free, free, MAX_FILES, free_files, block, MAX_NAME as u32, block);
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pollers.turn(false);
        let how = match flags {
            _ if name == HEALTH_XATTR => return reply.error(Errno::EPERM),
            libc::XATTR_CREATE => SetXattr::Create,
            libc::XATTR_REPLACE => SetXattr::Replace,
            _ => SetXattr::Either,
        };
        let value = self.owners.in_xattr(name.as_bytes(), value.into(), IdMap::stored);
        answer!(reply, self.volume.set_xattr(self.ino(ino), name.as_bytes(), &value, how, self.caller(request, ino)));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _turn = self.pollers.turn(false);
        if name == HEALTH_XATTR {
            return self.served.report_health(self.ino(ino), move |health| sized(health, size, reply));
        }
        let value = self.volume.xattr(self.ino(ino), name.as_bytes());
        sized(value.map(|value| self.owners.in_xattr(name.as_bytes(), value, IdMap::local)), size, reply);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let _turn = self.pollers.turn(false);
        let visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        let names = self.volume.xattr_names(self.ino(ino));
        let list = names.map(|names| names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])));
        sized(list.map(Vec::from_iter), size, reply);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.volume.remove_xattr(self.ino(ino), name.as_bytes()));
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        output_len: u32,
        reply: ReplyIoctl,
    ) {
        match file_flags(command, input, output_len) {
            Ok(output) => reply.ioctl(0, &output),
            Err(errno) => reply.error(errno),
        }
    }

    fn fallocate(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32, reply: ReplyEmpty) {
        let _turn = self.pollers.turn(true);
        answer!(reply, allocation(mode).and_then(|how| self.volume.allocate(self.ino(ino), offset, len, how)));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let what = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        // A negative offset becomes one past every file's end.
        answer!(reply, self.volume.seek(self.ino(ino), offset as u64, what), found => reply.offset(found as i64));
    }

    fn copy_file_range(
        &self,
        _: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.pollers.turn(true);
        let copied =
            self.volume.copy_range((self.ino(from), from_offset), (self.ino(to), to_offset), len.min(MAX_COPY));
        answer!(reply, copied, copied => reply.written(copied as u32));
    }
}
