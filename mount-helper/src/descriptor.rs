//! The /dev/fuse descriptor: passing it over a Unix socket, and telling when its mount has ended.

use std::io::{self, IoSlice, IoSliceMut, Write};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// A mount's device and its clone.
const MAX_DESCRIPTORS: usize = 2;

pub fn send_with_descriptor(socket: &UnixStream, bytes: &[u8], descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
    send_with_descriptors(socket, bytes, descriptor.as_slice())
}

pub fn send_with_descriptors(mut socket: &UnixStream, bytes: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    let raw: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = Vec::from_iter((!raw.is_empty()).then(|| ControlMessage::ScmRights(&raw)));
    let sent = sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(bytes)], &rights, MsgFlags::MSG_NOSIGNAL, None)?;
    socket.write_all(&bytes[sent..])
}

/// Opens the same connection again. The kernel keeps apart the requests that were read through each opening.
#[expect(unsafe_code, reason = "no crate wraps this ioctl for public use")]
pub fn clone_device(fuse: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    const FUSE_DEV_IOC_CLONE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
    let (clone, original) = (std::fs::File::options().read(true).write(true).open("/dev/fuse")?, fuse.as_raw_fd());
    // SAFETY: the ioctl reads one 32-bit number through the pointer, which outlives the call.
    nix::errno::Errno::result(unsafe { libc::ioctl(clone.as_raw_fd(), FUSE_DEV_IOC_CLONE, &raw const original) })?;
    Ok(clone.into())
}

/// Whether the kernel still has the filesystem that this descriptor serves. It holds in any mount namespace.
#[expect(unsafe_code, reason = "std has no poll")]
pub fn is_connected(fuse: BorrowedFd<'_>) -> bool {
    let mut polled = libc::pollfd { fd: fuse.as_raw_fd(), events: 0, revents: 0 };
    // SAFETY: the pointer is to one `pollfd`, which outlives the call.
    unsafe { libc::poll(&raw mut polled, 1, 0) };
    polled.revents & libc::POLLERR == 0
}

/// Reads once into `buffer`, and returns the length read and the descriptor that came with it.
pub fn receive_with_descriptor(socket: &UnixStream, buffer: &mut [u8]) -> io::Result<(usize, Option<OwnedFd>)> {
    receive_with_descriptors(socket, buffer).map(|(len, mut descriptors)| (len, descriptors.pop()))
}

/// Like [`receive_with_descriptor`], for up to two.
#[expect(unsafe_code, reason = "nix hands received descriptors over as bare numbers")]
pub fn receive_with_descriptors(socket: &UnixStream, buffer: &mut [u8]) -> io::Result<(usize, Vec<OwnedFd>)> {
    let mut space = nix::cmsg_space!([RawFd; MAX_DESCRIPTORS]);
    let mut buffers = [IoSliceMut::new(buffer)];
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let mut received = Vec::new();
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(descriptors) = control {
            for raw in descriptors {
                // SAFETY: the kernel has just opened this descriptor in our process, and nothing else knows it.
                received.push(unsafe { OwnedFd::from_raw_fd(raw) });
            }
        }
    }
    Ok((message.bytes, received))
}
