//! The /dev/fuse descriptor: passing it over a Unix socket, and telling when its mount has ended.

use std::io::{self, IoSlice, IoSliceMut, Write};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

pub fn send_with_descriptor(
    mut socket: &UnixStream,
    bytes: &[u8],
    descriptor: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    let raw = Vec::from_iter(descriptor.map(|descriptor| descriptor.as_raw_fd()));
    let rights = Vec::from_iter(descriptor.map(|_| ControlMessage::ScmRights(&raw)));
    let sent = sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(bytes)], &rights, MsgFlags::MSG_NOSIGNAL, None)?;
    socket.write_all(&bytes[sent..])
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
#[expect(unsafe_code, reason = "nix hands received descriptors over as bare numbers")]
pub fn receive_with_descriptor(socket: &UnixStream, buffer: &mut [u8]) -> io::Result<(usize, Option<OwnedFd>)> {
    let mut space = nix::cmsg_space!([RawFd; 1]);
    let mut buffers = [IoSliceMut::new(buffer)];
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let mut received = None;
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(descriptors) = control {
            for raw in descriptors {
                // SAFETY: the kernel has just opened this descriptor in our process, and nothing else knows it.
                received = Some(unsafe { OwnedFd::from_raw_fd(raw) });
            }
        }
    }
    Ok((message.bytes, received))
}
