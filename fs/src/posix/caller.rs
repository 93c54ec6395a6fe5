//! Who asked for an operation.

const CAP_FSETID: u32 = 4;

#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

impl Caller {
    /// Whether a file of this group keeps its setgid bit when the caller changes it.
    ///
    /// FUSE passes on neither supplementary groups nor capabilities, so they are read from /proc. Where that cannot be
    /// done, only root and the primary group count.
    pub(crate) fn may_keep_setgid(&self, gid: u32) -> bool {
        if self.gid == gid {
            return true;
        }
        let Ok(status) = std::fs::read_to_string(format!("/proc/{}/status", self.pid)) else { return self.uid == 0 };
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("").trim();
        field("Groups:").split_whitespace().any(|group| group.parse() == Ok(gid))
            || u64::from_str_radix(field("CapEff:"), 16).is_ok_and(|capabilities| capabilities >> CAP_FSETID & 1 == 1)
    }
}
