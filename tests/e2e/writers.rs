//! The harness for a volume that several machines write. Each has it mounted at `NODE.mnt`.

use std::time::{Duration, Instant};

use crate::lab::{Lab, lab_for, text, until};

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

#[test]
fn sixteen_writers_at_once_settle_and_then_send_nothing() {
    lab_for(Duration::from_secs(900), |lab| {
        let names: Vec<String> = (1..16).map(|number| format!("writer{number:02}")).collect();
        let mut writers: Vec<&str> = names.iter().map(String::as_str).collect();
        lab.configure(&[("heartbeat", "2s"), ("repair.interval", "10s")]);
        lab.shared(3, Some((2, 3)), &writers);
        writers.push("owner");
        lab.on("owner", "snapshot schedule v none");
        std::thread::scope(|scope| {
            for writer in &writers {
                let script = format!("mkdir -p all; echo {writer} >all/clash
                    for n in 1 2 3; do head -c 50K /dev/urandom >all/{writer}-$n; p2pfs --state ../{writer} sync v; done");
                scope.spawn(move || lab.in_mount(writer, &script));
            }
        });
        let look = |writer: &&str| lab.try_sh(&format!("cd {writer}.mnt; md5sum all/*")).stdout;
        until("all have one tree, by themselves", || {
            let first = look(&writers[0]);
            text(&first).lines().count() == 16 * 4 && writers.iter().all(|writer| look(writer) == first)
        });
        assert_eq!(lab.in_mount("owner", "cat all/clash* | sort -u | wc -l"), "16");

        // A head would show in its time, and a pack in the bytes.
        let sent = || {
            writers
                .iter()
                .map(|it| (lab.counter(it, "sent_bytes"), lab.volume(it)["head_time"].clone()))
                .collect::<Vec<_>>()
        };
        let mut last = (sent(), Instant::now());
        until("nothing has been sent for longer than a round of repair", || {
            let now = sent();
            if now != last.0 {
                last = (now, Instant::now());
            }
            last.1.elapsed() > Duration::from_secs(15)
        });
    });
}
