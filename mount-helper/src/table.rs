//! The mount table. Reading it touches no mount point, which could hang or trigger an automount.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// The device number that the kernel gave a mount, as in `st_dev`.
pub type Device = u64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    pub device: Device,
    pub dir: PathBuf,
    pub kind: String,
    pub source: String,
    /// It shows the whole filesystem, and is no bind mount of a part.
    pub whole: bool,
}

impl Mounted {
    /// Plain `fuse` may be ours too, mounted with `nosubtype`.
    pub fn may_be_ours(&self, volume: &str) -> bool {
        self.kind == "fuse.p2pfs" || (self.kind == "fuse" && self.source == volume)
    }

    /// Whether some process waits for this FUSE mount. Only root and the mount's user can tell.
    pub fn has_open_requests(&self) -> bool {
        // The directory is named after the kernel's own form of the device number.
        let connection = libc::major(self.device) << 20 | libc::minor(self.device);
        let count = std::fs::read_to_string(format!("/sys/fs/fuse/connections/{connection}/waiting"));
        count.is_ok_and(|count| count.trim() != "0")
    }
}

/// The topmost mount at `dir`, which is absolute and has no symlinks.
pub fn mounted_at(dir: &Path) -> Option<Mounted> {
    table().into_iter().rfind(|mounted| mounted.dir == dir)
}

/// The mounts of a volume that show the filesystem with this device number.
pub fn mounts_of(volume: &str, device: Device) -> Vec<Mounted> {
    table().into_iter().filter(|mounted| mounted.device == device && mounted.source == volume).collect()
}

/// Every node's mounts, but for those made with `nosubtype`.
pub fn volume_mounts() -> Vec<Mounted> {
    table().into_iter().filter(|mounted| mounted.kind == "fuse.p2pfs").collect()
}

/// Whether using `dir` would mount it again.
pub fn is_automounted(dir: &Path) -> bool {
    table().iter().any(|mounted| mounted.kind == "autofs" && mounted.dir == dir)
}

pub fn is_inside_a_volume(path: &Path) -> bool {
    volume_mounts().iter().any(|mounted| path.starts_with(&mounted.dir))
}

fn table() -> Vec<Mounted> {
    std::fs::read("/proc/self/mountinfo").unwrap_or_default().split(|&byte| byte == b'\n').filter_map(parse).collect()
}

fn parse(line: &[u8]) -> Option<Mounted> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let (major, minor) = str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
    let separator = 6 + fields.get(6..)?.iter().position(|field| *field == b"-")?;
    let text = |place: usize| Some(String::from_utf8_lossy(&unescape(fields.get(place)?)).into_owned());
    Some(Mounted {
        device: libc::makedev(major.parse().ok()?, minor.parse().ok()?),
        dir: OsString::from_vec(unescape(fields[4])).into(),
        whole: fields[3] == b"/",
        kind: text(separator + 1)?,
        source: text(separator + 2)?,
    })
}

/// The kernel writes spaces and the like as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    while let [first, rest @ ..] = field {
        let octal = rest.get(..3).and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        match octal.filter(|_| *first == b'\\') {
            Some(byte) => (out.push(byte), field = &rest[3..]),
            None => (out.push(*first), field = rest),
        };
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_with_spaces_and_accents_are_read_back() {
        let line = "61 25 0:52 / /mnt/caf\u{e9}\\040123 rw,relatime shared:1 - fuse.p2pfs my\\040photos rw,user_id=0";
        let mounted = parse(line.as_bytes()).unwrap();
        assert_eq!(mounted.dir, Path::new("/mnt/caf\u{e9} 123"));
        assert_eq!((mounted.device, &*mounted.kind, &*mounted.source), (52, "fuse.p2pfs", "my photos"));
    }
}
