//! The harness for a volume that several machines write. Each has it mounted at `NODE.mnt`.

use crate::lab::Lab;

impl Lab {
    /// A group of `owner`, some peers that only hold, and these writers. Returns the names of the peers.
    pub fn shared(&self, peers: usize, code: Option<(usize, usize)>, writers: &[&str]) -> Vec<String> {
        let peers = self.group("owner", peers);
        let flags = code.map_or(String::new(), |(k, n)| format!("--data {k} --fragments {n}"));
        self.on("owner", &format!("volume create v {flags} >phrase"));
        writers.iter().for_each(|writer| self.add_writer(writer));
        self.mount("owner", "owner.mnt");
        peers
    }

    /// The writer offers no space, so that it can be switched off without touching the others' `sync`.
    pub fn add_writer(&self, writer: &str) {
        self.add_guest(writer, "");
    }

    pub fn add_guest(&self, guest: &str, flags: &str) {
        self.init(guest);
        self.on(guest, "config set offer 0");
        self.start(guest);
        self.on(guest, &format!("join {}", self.on("owner", "invite")));
        self.on("owner", &format!("volume share v {guest} {flags}"));
        self.on(guest, "volume accept v");
        self.mount(guest, &format!("{guest}.mnt"));
    }

    /// Runs a script in a machine's mount.
    #[track_caller]
    pub fn in_mount(&self, node: &str, script: &str) -> String {
        self.sh(&format!("cd {node}.mnt\n{script}"))
    }

    /// Has every one of these machines merge what the others have written.
    #[track_caller]
    pub fn meet(&self, nodes: &[&str]) {
        for _ in 0..2 {
            nodes.iter().for_each(|node| _ = self.on(node, "sync v --pull --timeout 60s"));
        }
    }

    /// Stops a node, and later [`Lab::bring_back`] mounts its volume again.
    pub fn switch_off(&self, node: &str) {
        self.sh(&format!("umount {node}.mnt"));
        self.stop(node);
    }

    pub fn bring_back(&self, node: &str) {
        self.start(node);
        self.mount(node, &format!("{node}.mnt"));
    }

    /// Every path with its contents or its kind, and with conflict labels cut down to the writer.
    pub fn tree(&self, node: &str) -> String {
        let list = r#"find . -mindepth 1 | sort | while read -r it; do
            if [[ -d $it ]]; then echo "${it#./}/"; else echo "${it#./}=$(<"$it")"; fi; done"#;
        self.in_mount(node, &format!("{list} | sed -E 's/-[0-9]{{8}}T[0-9]{{6}}Z//g' | paste -sd ' '"))
    }

    #[track_caller]
    pub fn assert_same_files(&self, one: &str, other: &str) {
        assert_eq!(self.sh(&format!("rsync -aHAXnci --delete {one}.mnt/ {other}.mnt/")), "");
    }
}
