//! The few FUSE messages that are read or written without fuser, as `include/uapi/linux/fuse.h` lays them out.

use std::fs::File;
use std::io::{self, Read, Write};

use crate::base::Ino;

/// A reply or a notification begins with its length (4 bytes), an error or a code (4), and its request's id (8).
const OUT_HEADER: usize = 16;
/// A request begins with its length (4 bytes), its operation (4) and its id (8).
const REQUEST_ID_AT: usize = 8;
/// The kernel refuses to read into a buffer that the largest write would not fit.
const MAX_REQUEST: usize = (1 << 20) + 4096;
const INVALIDATE_INODE: i32 = 2;
const INVALIDATE_ENTRY: i32 = 3;

fn message(code: i32, request: u64, parts: &[&[u8]]) -> Vec<u8> {
    let len = OUT_HEADER + parts.iter().map(|part| part.len()).sum::<usize>();
    [&[&(len as u32).to_ne_bytes()[..], &code.to_ne_bytes(), &request.to_ne_bytes()], parts].concat().concat()
}

/// The reply to a request: its data, or an errno.
pub fn reply(request: u64, outcome: Result<&[u8], i32>) -> Vec<u8> {
    outcome.map_or_else(|errno| message(-errno, request, &[]), |data| message(0, request, &[data]))
}

/// Makes the kernel drop an inode's attributes and all its pages.
pub fn invalidate_inode(ino: Ino) -> Vec<u8> {
    message(INVALIDATE_INODE, 0, &[&ino.0.to_ne_bytes(), &[0; 16]])
}

pub fn invalidate_entry(dir: Ino, name: &[u8]) -> Vec<u8> {
    message(INVALIDATE_ENTRY, 0, &[&dir.0.to_ne_bytes(), &(name.len() as u32).to_ne_bytes(), &[0; 4], name, &[0]])
}

/// Writes each of the messages that lie end to end in `messages`.
///
/// The kernel refuses one about a request or an inode that it no longer has, which is as good as taking it.
pub fn send_all(mut device: &File, mut messages: &[u8]) {
    while let Some(len) = messages.first_chunk().map(|len| u32::from_ne_bytes(*len) as usize)
        && let Some((message, rest)) = messages.split_at_checked(len.max(OUT_HEADER))
    {
        let _ = device.write(message);
        messages = rest;
    }
}

/// Waits for the kernel's next request.
pub fn receive(mut device: &File) -> io::Result<Vec<u8>> {
    let mut request = vec![0; MAX_REQUEST];
    loop {
        match device.read(&mut request) {
            Ok(len) => return Ok(request[..len].to_vec()),
            // The second means that the request was withdrawn.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EINTR | libc::ENOENT)) => {}
            Err(error) => return Err(error),
        }
    }
}

pub fn id_of(request: &[u8]) -> Option<u64> {
    request.get(REQUEST_ID_AT..)?.first_chunk().map(|id| u64::from_ne_bytes(*id))
}
