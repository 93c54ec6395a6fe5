//! A disk whose calls fail, block, or lose what was not synced: a FUSE layer over a directory of the lab.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::stat::{Mode, SFlag, mknod};
use parking_lot::Mutex;

use crate::lab::Lab;

/// Every change passes through the kernel, so it may keep names and attributes, as it does for a real disk.
const TTL: Duration = Duration::from_secs(3600);

/// A closure that answers with `$method` if its argument is a success, and else with the errno.
macro_rules! answer {
    ($reply:ident, $value:pat => $method:ident $arguments:tt) => {
        move |outcome| match outcome {
            Ok($value) => $reply.$method $arguments,
            Err(errno) => $reply.error(errno),
        }
    };
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    /// Looking a name up, listing a directory, or measuring the disk.
    Look,
    Read,
    Write,
    Sync,
    Create,
    /// Renaming or deleting.
    Rename,
}

pub const CHANGES: &[Call] = &[Call::Write, Call::Sync, Call::Create, Call::Rename];
pub const ALL_CALLS: &[Call] = &[Call::Look, Call::Read, Call::Write, Call::Sync, Call::Create, Call::Rename];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Fail(i32),
    /// The call returns only once the disk is healed.
    Block,
    /// The call fails with EIO, and its file goes back to what was last synced, as after a failed write-back.
    LoseUnsynced,
}

#[derive(Clone, Copy)]
struct Fault {
    effect: Effect,
    calls: &'static [Call],
    /// It takes the path from the disk's root.
    strikes: fn(&str) -> bool,
}

struct Node {
    file: File,
    lookups: u64,
    /// For each unsynced write, oldest first: the length before it, its offset, and the bytes that it replaced.
    undo: Vec<(u64, u64, Vec<u8>)>,
}

type BlockedCall = Box<dyn FnOnce(&mut State) + Send>;

#[derive(Default)]
struct State {
    root: PathBuf,
    nodes: HashMap<u64, Node>,
    fault: Option<Fault>,
    hits: u64,
    blocked: Vec<BlockedCall>,
}

/// It is healed when dropped, so that the nodes on it can be ended.
pub struct FaultyDisk(Arc<Mutex<State>>);

impl FaultyDisk {
    /// Mounts an empty disk at `name` in the lab.
    pub fn mount(lab: &Lab, name: &str) -> Self {
        let root = lab.path(&format!("{name}.backing"));
        [&root, &lab.path(name)].iter().for_each(|dir| fs::create_dir(dir).unwrap());
        let node = Node { file: File::open(&root).unwrap(), lookups: u64::MAX, undo: Vec::new() };
        let state = Arc::new(Mutex::new(State { root, nodes: [(1, node)].into(), ..State::default() }));
        let device = p2pfs_mount_helper::mount("faulty", &lab.path(name), &nosubtype()).unwrap();
        let session = Session::from_fd(Layer(state.clone()), device, SessionACL::All, Config::default()).unwrap();
        std::thread::spawn(move || session.run());
        lab.detach_at_end(name);
        Self(state)
    }

    pub fn inject(&self, effect: Effect, calls: &'static [Call], strikes: fn(&str) -> bool) {
        let mut state = self.0.lock();
        (state.fault, state.hits) = (Some(Fault { effect, calls, strikes }), 0);
    }

    /// How many calls the fault has struck.
    pub fn hits(&self) -> u64 {
        self.0.lock().hits
    }

    pub fn heal(&self) {
        let state = &mut *self.0.lock();
        state.fault = None;
        std::mem::take(&mut state.blocked).into_iter().for_each(|call| call(state));
    }
}

impl Drop for FaultyDisk {
    fn drop(&mut self) {
        self.heal();
    }
}

fn nosubtype() -> p2pfs_mount_helper::Options {
    let mut options = p2pfs_mount_helper::Options::default();
    options.nosubtype = true;
    options
}

fn attr(ino: u64, file: &Metadata) -> FileAttr {
    let time = file.modified().unwrap();
    FileAttr {
        ino: INodeNo(ino),
        size: file.len(),
        blocks: file.blocks(),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: FileType::from_std(file.file_type()).unwrap(),
        perm: file.mode() as u16 & 0o7777,
        nlink: file.nlink() as u32,
        uid: file.uid(),
        gid: file.gid(),
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl State {
    fn file(&self, ino: INodeNo) -> &File {
        &self.nodes[&ino.0].file
    }

    fn path(&self, ino: INodeNo) -> PathBuf {
        fs::read_link(format!("/proc/thread-self/fd/{}", self.file(ino).as_raw_fd())).unwrap()
    }

    fn attr(&self, ino: INodeNo) -> io::Result<FileAttr> {
        Ok(attr(ino.0, &self.file(ino).metadata()?))
    }

    fn hold(&mut self, path: &Path) -> io::Result<FileAttr> {
        let found = path.symlink_metadata()?;
        let flags = if found.is_file() { 0 } else { libc::O_PATH };
        let file = File::options().read(true).write(found.is_file()).custom_flags(flags).open(path)?;
        self.nodes.entry(found.ino()).or_insert(Node { file, lookups: 0, undo: Vec::new() }).lookups += 1;
        Ok(attr(found.ino(), &found))
    }

    fn write(&mut self, ino: INodeNo, offset: u64, data: &[u8]) -> io::Result<u32> {
        let (node, mut old) = (self.nodes.get_mut(&ino.0).unwrap(), vec![0; data.len()]);
        let len = node.file.read_at(&mut old, offset)?;
        node.undo.push((node.file.metadata()?.len(), offset, old[..len].to_vec()));
        node.file.write_all_at(data, offset).map(|()| data.len() as u32)
    }

    fn lose_unsynced(&mut self, ino: INodeNo) {
        let node = self.nodes.get_mut(&ino.0).unwrap();
        for (len, offset, old) in node.undo.drain(..).rev() {
            node.file.write_all_at(&old, offset).and_then(|()| node.file.set_len(len)).unwrap();
        }
    }
}

struct Layer(Arc<Mutex<State>>);

impl Layer {
    /// Does `work` on an inode, or on a name in it, unless the fault strikes. `reply` gets the outcome.
    fn call<T>(
        &self,
        (call, ino, name): (Call, INodeNo, Option<&OsStr>),
        work: impl FnOnce(&mut State, &Path) -> io::Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T, Errno>) + Send + 'static,
    ) {
        let state = &mut *self.0.lock();
        let path = name.map_or(state.path(ino), |name| state.path(ino).join(name));
        let inside = path.strip_prefix(&state.root).unwrap().to_str().unwrap();
        let fault = state.fault.filter(|fault| fault.calls.contains(&call) && (fault.strikes)(inside));
        state.hits += u64::from(fault.is_some());
        match fault.map(|fault| fault.effect) {
            None => reply(work(state, &path).map_err(Errno::from)),
            Some(Effect::Block) => {
                state.blocked.push(Box::new(move |state| reply(work(state, &path).map_err(Errno::from))))
            }
            Some(Effect::Fail(errno)) => reply(Err(Errno::from_i32(errno))),
            Some(Effect::LoseUnsynced) => {
                state.lose_unsynced(ino);
                reply(Err(Errno::EIO));
            }
        }
    }

    fn entry(
        &self,
        call: (Call, INodeNo, Option<&OsStr>),
        make: impl FnOnce(&Path) -> io::Result<()> + Send + 'static,
        reply: ReplyEntry,
    ) {
        self.call(
            call,
            |state, path| make(path).and_then(|()| state.hold(path)),
            answer!(reply, it => entry(&TTL, &it, Generation(0))),
        );
    }
}

impl Filesystem for Layer {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry((Call::Look, parent, Some(name)), |_| Ok(()), reply);
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let mut state = self.0.lock();
        state.nodes.entry(ino.0).and_modify(|node| node.lookups -= count);
        state.nodes.retain(|_, node| node.lookups > 0);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.call((Call::Look, ino, None), move |state, _| state.attr(ino), answer!(reply, it => attr(&TTL, &it)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let set = move |state: &mut State, path: &Path| {
            size.map_or(Ok(()), |size| state.file(ino).set_len(size))?;
            mode.map_or(Ok(()), |mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)))?;
            state.attr(ino)
        };
        self.call((Call::Write, ino, None), set, answer!(reply, it => attr(&TTL, &it)));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let make =
            move |path: &Path| Ok(mknod(path, SFlag::from_bits_truncate(mode), Mode::from_bits_truncate(mode), 0)?);
        self.entry((Call::Create, parent, Some(name)), make, reply);
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let make = move |path: &Path| Ok(nix::unistd::mkdir(path, Mode::from_bits_truncate(mode))?);
        self.entry((Call::Create, parent, Some(name)), make, reply);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let original = self.0.lock().path(ino);
        self.entry((Call::Create, parent, Some(name)), |path| fs::hard_link(original, path), reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.call((Call::Rename, parent, Some(name)), |_, path| fs::remove_file(path), answer!(reply, () => ok()));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.call((Call::Rename, parent, Some(name)), |_, path| fs::remove_dir(path), answer!(reply, () => ok()));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (here, to) = (nix::fcntl::AT_FDCWD, self.0.lock().path(new_parent).join(new_name));
        let flags = nix::fcntl::RenameFlags::from_bits_truncate(flags.bits());
        let rename = move |_: &mut State, from: &Path| Ok(nix::fcntl::renameat2(here, from, here, &to, flags)?);
        self.call((Call::Rename, parent, Some(name)), rename, answer!(reply, () => ok()));
    }

    /// Without the kernel's page cache, every read and write comes here.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = move |state: &mut State, _: &Path| {
            let mut bytes = vec![0; size as usize];
            state.file(ino).read_at(&mut bytes, offset).map(|len| bytes[..len].to_vec())
        };
        self.call((Call::Read, ino, None), read, answer!(reply, bytes => data(Vec::as_slice(&bytes))));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let data = data.to_vec();
        self.call(
            (Call::Write, ino, None),
            move |state, _| state.write(ino, offset, &data),
            answer!(reply, len => written(len)),
        );
    }

    fn fallocate(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32, reply: ReplyEmpty) {
        let mode = FallocateFlags::from_bits_truncate(mode);
        let allocate =
            move |state: &mut State, _: &Path| Ok(fallocate(state.file(ino), mode, offset as i64, len as i64)?);
        self.call((Call::Write, ino, None), allocate, answer!(reply, () => ok()));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let sync = move |state: &mut State, _: &Path| {
            state.nodes.entry(ino.0).and_modify(|node| node.undo.clear());
            Ok(())
        };
        self.call((Call::Sync, ino, None), sync, answer!(reply, () => ok()));
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.fsync(request, ino, handle, false, reply);
    }

    /// An entry's inode number is its place in the listing, so that deleting others does not move it.
    fn readdir(&self, _: &Request, dir: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let list = |_: &mut State, path: &Path| fs::read_dir(path)?.collect::<io::Result<Vec<_>>>();
        self.call((Call::Look, dir, None), list, move |entries| match entries {
            Ok(entries) => {
                let mut files: Vec<_> =
                    entries.iter().map(|entry| (entry.metadata().unwrap(), entry.file_name())).collect();
                files.retain(|(file, _)| file.ino() > after);
                files.sort_by_key(|(file, _)| file.ino());
                let _is_full = files
                    .iter()
                    .any(|(file, name)| reply.add(INodeNo(file.ino()), file.ino(), attr(0, file).kind, name));
                reply.ok();
            }
            Err(errno) => reply.error(errno),
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let measure = |_: &mut State, path: &Path| {
            Ok(nix::sys::statvfs::statvfs(path).map(|it| (it.blocks(), it.blocks_available()))?)
        };
        let reply = answer!(reply, (all, free) => statfs(all, free, free, 1 << 30, 1 << 30, 4096, 255, 4096));
        self.call((Call::Look, INodeNo::ROOT, None), measure, reply);
    }
}
