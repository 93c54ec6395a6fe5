//! Conversions between the volume's types and FUSE's.

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, Request, TimeOrNow};

use crate::base::{Error, Result, Time};
use crate::db::FileKind;
use crate::posix::{Allocate, Attributes, Caller};

/// What `stat` suggests for I/O. Each write is a round trip, so small buffers are costly.
const IO_SIZE: u32 = 128 << 10;

pub fn errno(error: Error) -> Errno {
    Errno::from_i32(match error {
        Error::NotFound => libc::ENOENT,
        Error::Exists => libc::EEXIST,
        Error::NotDirectory => libc::ENOTDIR,
        Error::IsDirectory => libc::EISDIR,
        Error::NotEmpty => libc::ENOTEMPTY,
        Error::NameTooLong => libc::ENAMETOOLONG,
        Error::TooManyLinks => libc::EMLINK,
        Error::FileTooLarge => libc::EFBIG,
        Error::Invalid => libc::EINVAL,
        Error::NotPermitted => libc::EPERM,
        Error::Unsupported => libc::EOPNOTSUPP,
        Error::NoAttribute => libc::ENODATA,
        Error::AttributeNameTooLong => libc::ERANGE,
        Error::AttributeTooLarge => libc::E2BIG,
        Error::PastEnd => libc::ENXIO,
        Error::ReadOnly => libc::EROFS,
        Error::NoSpace => libc::ENOSPC,
        // The node has logged which peers it needs.
        Error::Unreachable(_) => libc::EIO,
        Error::Damaged(_) | Error::Newer { .. } | Error::Disk(_) => {
            tracing::error!("a call fails with EIO: {error}");
            libc::EIO
        }
    })
}

const KINDS: [(FileKind, FileType, u32); 7] = [
    (FileKind::Regular, FileType::RegularFile, libc::S_IFREG),
    (FileKind::Directory, FileType::Directory, libc::S_IFDIR),
    (FileKind::Symlink, FileType::Symlink, libc::S_IFLNK),
    (FileKind::Fifo, FileType::NamedPipe, libc::S_IFIFO),
    (FileKind::Socket, FileType::Socket, libc::S_IFSOCK),
    (FileKind::CharDevice, FileType::CharDevice, libc::S_IFCHR),
    (FileKind::BlockDevice, FileType::BlockDevice, libc::S_IFBLK),
];

pub fn file_type(kind: FileKind) -> FileType {
    KINDS.iter().find(|known| known.0 == kind).map_or(FileType::RegularFile, |known| known.1)
}

pub fn kind_of_mode(mode: u32) -> Result<FileKind> {
    KINDS.iter().find(|known| known.2 == mode & libc::S_IFMT).map(|known| known.0).ok_or(Error::Invalid)
}

pub fn attr(attributes: &Attributes) -> FileAttr {
    let inode = &attributes.inode;
    FileAttr {
        ino: INodeNo(attributes.ino.0),
        size: inode.size,
        blocks: attributes.allocated_bytes() / 512,
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind),
        perm: inode.mode,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: IO_SIZE,
        flags: 0,
    }
}

/// After a restore, a deleted file's number may be used again. Its time of birth tells the two apart.
pub fn generation(attributes: &Attributes) -> Generation {
    Generation((attributes.inode.born.nanos ^ attributes.inode.born.seconds as u32).into())
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

pub fn caller(request: &Request) -> Caller {
    Caller { uid: request.uid().unwrap_or(u32::MAX), gid: request.gid().unwrap_or(u32::MAX), pid: request.pid() }
}

pub fn allocation(mode: i32) -> Result<Allocate> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocate::Reserve { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE if keep_size => Ok(Allocate::PunchHole),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocate::Zero { keep_size }),
        _ => Err(Error::Unsupported),
    }
}

/// The output of an ioctl. Only those for a file's flags are known: a file has none, and can be given none.
pub fn file_flags(command: u32, input: &[u8], output_len: u32) -> Result<Vec<u8>, Errno> {
    // The low bytes are a letter and a number. The others give a size, which is not the same for all programs.
    match (command as u16).to_be_bytes() {
        // FS_IOC_GETFLAGS and FS_IOC_FSGETXATTR.
        [b'f', 1] | [b'X', 31] if input.is_empty() => Ok(vec![0; output_len as usize]),
        // FS_IOC_SETFLAGS takes an `int`, though its number says `long`.
        [b'f', 2] if input.starts_with(&[0; 4]) => Ok(Vec::new()),
        // FS_IOC_FSSETXATTR.
        [b'X', 32] if input.iter().all(|&byte| byte == 0) => Ok(Vec::new()),
        [b'f', 2] | [b'X', 32] => Err(Errno::EOPNOTSUPP),
        _ => Err(Errno::ENOTTY),
    }
}
