//! The helper's command line, and mount options.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::mount::MsFlags;

use crate::{Error, Result};

/// Options that are for mount(8) or systemd, and only pass through here.
const NOT_OURS: [&str; 15] = [
    "",
    "defaults",
    "auto",
    "noauto",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "_netdev",
    "nofail",
    "silent",
    "loud",
    "comment",
    "default_permissions",
];
/// The most pairs in `uidmap`, and in `gidmap`.
const MAX_PAIRS: usize = 256;
const SELINUX: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

/// Each flag, with the options that set it and clear it.
const FLAGS: [(&str, &str, MsFlags); 8] = [
    ("ro", "rw", MsFlags::MS_RDONLY),
    ("nosuid", "suid", MsFlags::MS_NOSUID),
    ("nodev", "dev", MsFlags::MS_NODEV),
    ("noexec", "exec", MsFlags::MS_NOEXEC),
    ("sync", "async", MsFlags::MS_SYNCHRONOUS),
    ("nodiratime", "diratime", MsFlags::MS_NODIRATIME),
    ("lazytime", "nolazytime", MsFlags::MS_LAZYTIME),
    ("nosymfollow", "symfollow", MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW)),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AccessTimes {
    Never,
    #[default]
    Relative,
    Strict,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    pub state: Option<PathBuf>,
    pub volume: Option<String>,
    /// Mounts this snapshot of the volume, read-only.
    pub snapshot: Option<String>,
    pub remount: bool,
    /// Shows the type as plain `fuse`, for tools that accept no other.
    pub nosubtype: bool,
    pub allow_other: Option<bool>,
    pub times: AccessTimes,
    /// Pairs of an id in the volume and the id that it has on this machine.
    pub uid_map: Vec<(u32, u32)>,
    pub gid_map: Vec<(u32, u32)>,
    /// The flags that were asked for or against, by their place in [`FLAGS`].
    flags: [Option<bool>; FLAGS.len()],
    pub(crate) for_kernel: Vec<String>,
    lists: Vec<OsString>,
}

fn add_pair(map: &mut Vec<(u32, u32)>, name: &str, value: &OsStr) -> Result<()> {
    // To the kernel, -1 means no id at all.
    let id = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
    let pair =
        value.to_str().and_then(|value| value.split_once(':')).and_then(|(stored, local)| id(stored).zip(id(local)));
    let pair =
        pair.ok_or_else(|| Error::Usage(format!("{name} takes two numbers, STORED:LOCAL, and not {value:?}")))?;
    match map.iter().find(|earlier| earlier.0 == pair.0 || earlier.1 == pair.1) {
        Some(earlier) if *earlier == pair => {}
        Some((stored, local)) => {
            let (first, second) = (format!("{name}={stored}:{local}"), format!("{name}={}:{}", pair.0, pair.1));
            return Err(Error::Usage(format!("{first} and {second} share an id, so remove one")));
        }
        None if map.len() == MAX_PAIRS => return Err(Error::Usage(format!("{name} is given over {MAX_PAIRS} times"))),
        None => map.push(pair),
    }
    Ok(())
}

impl Options {
    /// Adds a comma-separated list. Later options win. With `sloppy`, unknown ones are ignored.
    pub fn add(&mut self, list: &OsStr, sloppy: bool) -> Result<()> {
        let mut quoted = false;
        let ends_option = |&byte: &u8| {
            quoted ^= byte == b'"';
            byte == b',' && !quoted
        };
        for option in list.as_bytes().split(ends_option) {
            let mut halves = option.splitn(2, |&byte| byte == b'=');
            let name = String::from_utf8_lossy(halves.next().unwrap_or_default());
            let value = halves.next().map(|value| {
                OsStr::from_bytes(value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value))
            });
            match (&*name, value.filter(|value| !value.is_empty())) {
                ("state", Some(dir)) => self.state = Some(dir.into()),
                ("volume", Some(volume)) => self.volume = Some(volume.to_string_lossy().into()),
                ("snapshot", Some(snapshot)) => self.snapshot = Some(snapshot.to_string_lossy().into()),
                ("uidmap", Some(pair)) => add_pair(&mut self.uid_map, &name, pair)?,
                ("gidmap", Some(pair)) => add_pair(&mut self.gid_map, &name, pair)?,
                ("state" | "volume" | "snapshot" | "uidmap" | "gidmap", None) => {
                    return Err(Error::Usage(format!("the option {name} needs a value")));
                }
                ("remount", None) => self.remount = true,
                ("nosubtype", None) => self.nosubtype = true,
                ("allow_other" | "noallow_other", None) => self.allow_other = Some(name == "allow_other"),
                ("noatime", None) => self.times = AccessTimes::Never,
                ("strictatime", None) => self.times = AccessTimes::Strict,
                ("atime" | "relatime" | "norelatime" | "nostrictatime", None) => self.times = AccessTimes::Relative,
                // These are always on.
                ("acl" | "user_xattr", None) => {}
                // A remount is given the kernel's own options back.
                ("user_id" | "group_id" | "subtype", Some(_)) => {}
                (name, _) if NOT_OURS.contains(&name) || name.starts_with("x-") || name.starts_with("X-") => {}
                (name, Some(_)) if SELINUX.contains(&name) => {
                    self.for_kernel.push(String::from_utf8_lossy(option).into());
                }
                (name, value) => match FLAGS.iter().position(|flag| flag.0 == name || flag.1 == name) {
                    Some(place) if value.is_none() => self.flags[place] = Some(FLAGS[place].0 == name),
                    _ if sloppy => {}
                    _ => return Err(Error::UnknownOption(String::from_utf8_lossy(option).into())),
                },
            }
        }
        self.lists.push(list.into());
        Ok(())
    }

    /// All that was added, from which the same options can be made again.
    pub fn lists(&self) -> &[OsString] {
        &self.lists
    }

    /// Turns setuid files and device nodes off, unless they were asked for.
    pub fn distrust(&mut self) {
        for (flag, (_, _, bit)) in self.flags.iter_mut().zip(FLAGS) {
            if (MsFlags::MS_NOSUID | MsFlags::MS_NODEV).contains(bit) {
                flag.get_or_insert(true);
            }
        }
    }

    fn set_flags(&self) -> impl Iterator<Item = (&'static str, MsFlags)> {
        let times = match self.times {
            AccessTimes::Never => Some(("noatime", MsFlags::MS_NOATIME)),
            AccessTimes::Relative => None,
            AccessTimes::Strict => Some(("strictatime", MsFlags::MS_STRICTATIME)),
        };
        let set = self.flags.into_iter().zip(FLAGS).filter(|(flag, (_, _, bit))| {
            *flag == Some(true) || (*bit == MsFlags::MS_RDONLY && self.snapshot.is_some())
        });
        set.map(|(_, (name, _, bit))| (name, bit)).chain(times)
    }

    pub(crate) fn kernel_flags(&self) -> MsFlags {
        let relative = if self.times == AccessTimes::Relative { MsFlags::MS_RELATIME } else { MsFlags::empty() };
        self.set_flags().fold(relative, |all, (_, bit)| all | bit)
    }

    /// The flags that fusermount3 knows by name. The node keeps access times itself.
    pub(crate) fn fusermount_flags(&self) -> impl Iterator<Item = &'static str> {
        self.set_flags()
            .map(|(name, _)| name)
            .filter(|name| !matches!(*name, "strictatime" | "nodiratime" | "lazytime"))
    }

    pub fn is_read_only(&self) -> bool {
        self.kernel_flags().contains(MsFlags::MS_RDONLY)
    }
}

/// A call as mount(8) makes it: `SOURCE DIR [-sfnv] [-N NAMESPACE] [-o OPTIONS] [-t TYPE]`.
#[derive(Debug, PartialEq, Eq)]
pub struct Invocation {
    pub volume: String,
    pub dir: PathBuf,
    pub options: Options,
    /// Do everything but mount.
    pub fake: bool,
    pub verbose: bool,
}

impl Invocation {
    pub fn parse(arguments: impl IntoIterator<Item = OsString>) -> Result<Self> {
        let mut arguments = arguments.into_iter();
        let (mut places, mut lists, mut switches) = (Vec::new(), Vec::new(), Vec::new());
        while let Some(argument) = arguments.next() {
            let Some(mut letters) = argument.as_bytes().strip_prefix(b"-").filter(|rest| !rest.is_empty()) else {
                places.push(argument);
                continue;
            };
            while let [letter, rest @ ..] = letters {
                letters = rest;
                match letter {
                    b's' | b'f' | b'n' | b'v' => switches.push(*letter),
                    b'r' | b'w' => lists.push(if *letter == b'r' { "ro" } else { "rw" }.into()),
                    b'o' | b't' => {
                        let joined = (!rest.is_empty()).then(|| OsStr::from_bytes(rest).to_owned());
                        let value = joined.or_else(|| arguments.next());
                        let value = value.ok_or_else(|| Error::Usage(format!("-{} needs a value", *letter as char)))?;
                        lists.extend((*letter == b'o').then_some(value));
                        break;
                    }
                    _ => return Err(Error::Usage(format!("the flag {argument:?} is not supported"))),
                }
            }
        }
        let [source, dir] = <[OsString; 2]>::try_from(places)
            .map_err(|_| Error::Usage("a volume's name and a directory are needed".into()))?;
        let mut options = Options::default();
        lists.iter().try_for_each(|list: &OsString| options.add(list, switches.contains(&b's')))?;
        Ok(Self {
            fake: switches.contains(&b'f'),
            verbose: switches.contains(&b'v'),
            ..Self::new(&source, dir.into(), options)
        })
    }

    pub fn new(source: &OsStr, dir: PathBuf, options: Options) -> Self {
        // mount(8) turns the source into a path when one of that name exists.
        let last = Path::new(source).file_name().unwrap_or(source).to_string_lossy();
        Self { volume: options.volume.clone().unwrap_or(last.into()), dir, options, fake: false, verbose: false }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Invocation> {
        Invocation::parse(line.split(' ').map(OsString::from))
    }

    #[test]
    fn an_fstab_line_s_options_are_accepted() {
        let call =
            parse("photos /mnt -n -o rw,noatime,_netdev,nofail,x-systemd.idle-timeout=60,state=\"/a,b\",ro").unwrap();
        assert_eq!(call.options.state, Some("/a,b".into()));
        assert_eq!(call.options.kernel_flags(), MsFlags::MS_RDONLY | MsFlags::MS_NOATIME);
    }

    #[test]
    fn the_volume_is_the_source_s_last_component_unless_an_option_names_it() {
        assert_eq!(parse("/home /mnt").unwrap().volume, "home");
        assert_eq!(parse("/home /mnt -ovolume=work").unwrap().volume, "work");
    }

    #[test]
    fn an_unknown_option_is_named_unless_the_call_is_sloppy() {
        assert!(parse("a /mnt -o noatmie").unwrap_err().to_string().contains("noatmie"));
        let call = parse("a /mnt -o noatmie -sfv").unwrap();
        assert!(call.fake && call.verbose);
        assert!(matches!(parse("a"), Err(Error::Usage(_))));
    }

    #[test]
    fn owners_are_mapped_one_to_one() {
        let options = parse("a /mnt -o uidmap=1:2,uidmap=3:4,uidmap=1:2,gidmap=1:5").unwrap().options;
        assert_eq!((options.uid_map, options.gid_map), (vec![(1, 2), (3, 4)], vec![(1, 5)]));
        for wrong in ["uidmap", "uidmap=1", "gidmap=me:2", "uidmap=1:4294967295", "uidmap=1:2,uidmap=3:2"] {
            assert!(matches!(parse(&format!("a /mnt -o {wrong}")), Err(Error::Usage(_))), "{wrong}");
        }
    }

    #[test]
    fn distrust_yields_to_what_was_asked_for() {
        let mut options = parse("a /mnt -o suid").unwrap().options;
        options.distrust();
        assert_eq!(options.kernel_flags(), MsFlags::MS_NODEV | MsFlags::MS_RELATIME);
    }
}
