//! Every file that an installation consists of, and where each goes.

use std::fs::Permissions;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use clap_complete::Shell;
use p2pfs_fs::disk;

use super::manual;
use crate::service::{MOUNTS, NODE, SLEEP, units};

/// mount(8) looks for helpers here only.
pub const HELPER: &str = "/sbin/mount.p2pfs";
pub const SYSUSERS: &str = "lib/sysusers.d/p2pfs.conf";

/// What the units in the source tree call the executable.
const PACKAGED: &str = "/usr/bin/p2pfs";
const SYSTEM_UNITS: [(&str, &str); 3] = [
    (NODE, include_str!("../../../../systemd/p2pfs.service")),
    (MOUNTS, include_str!("../../../../systemd/p2pfs-mounts.service")),
    (SLEEP, include_str!("../../../../systemd/p2pfs-sleep.service")),
];
const USER_UNITS: [(&str, &str); 2] = [
    (NODE, include_str!("../../../../systemd/user/p2pfs.service")),
    (MOUNTS, include_str!("../../../../systemd/user/p2pfs-mounts.service")),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Layout {
    /// Under /usr, where the files are the package manager's.
    Package,
    /// Under /usr/local.
    Local,
    /// Under ~/.local, for one user.
    Home { home: PathBuf, data: PathBuf },
}

pub struct File {
    pub path: PathBuf,
    contents: Contents,
}

enum Contents {
    Text(Vec<u8>),
    Link(PathBuf),
    ThisProgram,
}

impl Layout {
    pub fn prefix(&self) -> PathBuf {
        match self {
            Self::Package => "/usr".into(),
            Self::Local => "/usr/local".into(),
            Self::Home { home, .. } => home.join(".local"),
        }
    }

    pub fn program(&self) -> PathBuf {
        self.prefix().join("bin/p2pfs")
    }

    fn share(&self) -> PathBuf {
        if let Self::Home { data, .. } = self { data.clone() } else { self.prefix().join("share") }
    }

    fn user_units(&self) -> PathBuf {
        if let Self::Home { data, .. } = self {
            data.join("systemd/user")
        } else {
            self.prefix().join("lib/systemd/user")
        }
    }

    pub fn is_installed(&self) -> bool {
        self.user_units().join(NODE).exists() && self.program().exists()
    }

    pub fn files(&self) -> Result<Vec<File>> {
        let (prefix, share, program) = (self.prefix(), self.share(), self.program());
        let command = units::value(&program)?;
        ensure!(!command.contains(['"', '\'', '\\']), "systemd cannot run a program at {program:?}");
        // The quotes of a command line go round its prefix too.
        let unit = |dir: &Path, (name, text): (&str, &str)| {
            let text = match command.contains(' ') {
                true => text
                    .replace(&format!("=-{PACKAGED}"), &format!("=\"-{command}\""))
                    .replace(&format!("={PACKAGED}"), &format!("=\"{command}\"")),
                false => text.replace(PACKAGED, &command),
            };
            File::text(dir.join(name), text)
        };
        let zsh = if *self == Self::Package { "zsh/vendor-completions/_p2pfs" } else { "zsh/site-functions/_p2pfs" };
        let mut files = vec![
            File { path: program.clone(), contents: Contents::ThisProgram },
            File::text(share.join("man/man1/p2pfs.1"), manual::man_page()?),
            File::text(share.join("man/man8/mount.p2pfs.8"), include_str!("../../../../mount-helper/mount.p2pfs.8")),
            File::text(share.join("bash-completion/completions/p2pfs"), manual::completions(Shell::Bash)),
            File::text(share.join("fish/vendor_completions.d/p2pfs.fish"), manual::completions(Shell::Fish)),
            File::text(share.join(zsh), manual::completions(Shell::Zsh)),
        ];
        files.extend(USER_UNITS.map(|user| unit(&self.user_units(), user)));
        if !matches!(self, Self::Home { .. }) {
            files.extend(SYSTEM_UNITS.map(|system| unit(&prefix.join("lib/systemd/system"), system)));
            files.push(File::text(prefix.join(SYSUSERS), include_str!("../../../../systemd/p2pfs.sysusers")));
            let sbin = Path::new(if *self == Self::Package { "/usr/sbin" } else { "/sbin" });
            let link = |name| File { path: sbin.join(name), contents: Contents::Link(program.clone()) };
            files.extend(["mount.p2pfs", "mount.fuse.p2pfs"].map(link));
        }
        Ok(files)
    }
}

impl File {
    pub fn text(path: PathBuf, text: impl Into<Vec<u8>>) -> Self {
        Self { path, contents: Contents::Text(text.into()) }
    }

    /// Replaces the file in one step, so that a running program or a crash never meets half of it.
    pub fn put(&self) -> Result<()> {
        let partial = self.path.with_added_extension(disk::PARTIAL);
        let finish = |mode| {
            fs::set_permissions(&partial, Permissions::from_mode(mode))?;
            fs::File::open(&partial)?.sync_all()
        };
        let put = || {
            self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
            let _ = fs::remove_file(&partial);
            match &self.contents {
                Contents::Text(text) => fs::write(&partial, text).and_then(|()| finish(0o644)),
                Contents::ThisProgram => fs::copy("/proc/self/exe", &partial).and_then(|_| finish(0o755)),
                Contents::Link(target) => symlink(target, &partial),
            }?;
            fs::rename(&partial, &self.path)
        };
        put().inspect_err(|_| drop(fs::remove_file(&partial))).with_context(|| format!("cannot write {:?}", self.path))
    }
}

/// Says whether there was such a file.
pub fn remove(path: &Path) -> Result<bool> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        removed => removed.map(|()| true).with_context(|| format!("cannot remove {path:?}")),
    }
}
