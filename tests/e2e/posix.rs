//! Behaviour that programs rely on: suites that others wrote, real tools, and reports from other filesystems' users.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::unistd::{Whence, lseek};

use crate::lab::{Lab, MIB, lab, scale, until};

fn pjdfstest(lab: &Lab) {
    let config = "[features]\nposix_fallocate = {}\nrename_ctime = {}\nstat_st_birthtime = {}\n\
                      utime_now = {}\nutimensat = {}\n\
                      [dummy_auth]\nentries = [['nobody', 'nogroup'], ['daemon', 'daemon']]\n\
                      [settings]\nnaptime = 0.01\nexpected_failures = []";
    // Its other tests leave a removed file open, after which no filesystem can be remounted read-only, not even
    // ext4. So those that remount get a process of their own.
    for (remount, filter, at_least) in [(false, "", 384), (true, "erofs", 13)] {
        fs::write(lab.path("pjdfstest.toml"), format!("{config}\nallow_remount = {remount}")).unwrap();
        let output = lab.sh(&format!("cd mnt; pjdfstest -c ../pjdfstest.toml -p $PWD -s $(dirname $PWD) {filter}"));
        let summary = output.lines().last().unwrap();
        println!("{summary}");
        let passed: u32 = summary.split(" passed").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
        assert!(summary.contains(" 0 failed") && passed >= at_least, "{output}");
    }
}

#[test]
fn pjdfstest_finds_nothing() {
    lab(|lab| {
        lab.mounted(1, None);
        pjdfstest(lab);
    });
}

fn fsx(lab: &Lab, settings: &str, weights: &str) {
    let config = format!(
        "{settings}\n[weights]\nclose_open = 1\nread = 10\nwrite = 10\nmapread = 10\nmapwrite = 10\ninvalidate = 1\n\
         fsync = 0.1\nfdatasync = 0.1\nposix_fallocate = 1\npunch_hole = 1\nsendfile = 1\ncopy_file_range = 1\n{weights}"
    );
    fs::write(lab.path("fsx.toml"), config).unwrap();
    // fsx never unmaps what it has read, and each mapping slows later writes. So the 100,000 operations are five runs.
    for seed in 7..12 {
        let said = lab.sh(&format!("fsx -f fsx.toml -N 20000 -S {seed} mnt/file"));
        assert!(said.contains("All operations completed A-OK"), "{said}");
    }
    lab.on("owner", "check v --read-data");
}

#[test]
fn fsx_finds_nothing() {
    lab(|lab| {
        lab.mounted(1, None);
        fsx(lab, "flen = 262144", "truncate = 1\nposix_fadvise = 1");
    });
}

/// Runs a suite on a writer's mount, while the owner keeps changing another directory.
fn beside_another_writer(suite: impl FnOnce(&Lab) + Send) {
    lab(|lab| {
        lab.shared(1, None, &["writer"]);
        lab.sh("umount writer.mnt");
        lab.mount("writer", "mnt");
        lab.spawn_sh("other", "mkdir owner.mnt/other; n=0
            until [[ -e stop ]]; do echo $((++n)) >owner.mnt/other/$((n % 7)); p2pfs --state owner sync v; sleep 0.3; done");
        let latest = || lab.sh("cat mnt/other/* 2>/dev/null | sort -n | tail -n 1 || true").parse().unwrap_or(0);
        until("the other is at work", || latest() > 0);
        let before = latest();
        suite(lab);
        assert!(latest() > before, "nothing was merged meanwhile");
        lab.sh("touch stop");
        assert!(lab.wait("other").success());
        lab.meet(&["writer", "owner"]);
        assert_eq!(lab.sh("rsync -aHAXnci --delete mnt/ owner.mnt/"), "");
    });
}

#[test]
fn pjdfstest_finds_nothing_while_another_writer_is_at_work() {
    beside_another_writer(pjdfstest);
}

#[test]
fn fsx_finds_nothing_while_another_writer_is_at_work() {
    beside_another_writer(|lab| fsx(lab, "flen = 262144", "truncate = 1\nposix_fadvise = 1"));
}

#[test]
fn fsx_finds_nothing_when_reads_come_from_peers() {
    lab(|lab| {
        lab.configure(&[("cache.size", "3MiB")]);
        lab.mounted(3, Some((2, 3)));
        // The kernel's pages would answer every read, so they go too.
        let (stop, stopped) = std::sync::mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                while stopped.recv_timeout(std::time::Duration::from_secs(2))
                    == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
                {
                    lab.try_sh("p2pfs --state owner evict mnt");
                }
            });
            let _stop = stop;
            // fsx would otherwise try to allocate no bytes, and fail on the EINVAL that every filesystem answers.
            let settings = "flen = 4194304\nnomsyncafterwrite = true\n[opsize]\nmin = 1\nmax = 16384";
            fsx(lab, settings, "truncate = 0.1\nposix_fadvise = 1");
        });
        assert!(lab.counter("owner", "received_bytes") > 100 * MIB as u64);
    });
}

#[test]
fn every_kind_of_file_and_attribute_survives_a_restore() {
    lab(|lab| {
        let peers = lab.mounted(1, None);
        lab.sh("cd mnt; mkdir -m 3775 dir; chgrp 77 dir; setfacl -m d:u:123:rx,g:55:w dir; echo x >dir/inherits
                mkfifo fifo; mknod char c 1 3; mknod block b 259 70000; ln -s $'odd\\n\\xff' link
                echo data >$'\\x01\\xfe name'; touch $(printf 'n%.0s' {1..255}); ln dir/inherits second
                install -m 6755 -o 5 -g 6 /bin/true suid; touch -d '1950-02-03 04:05:06.123456789' old; touch -d 2400-01-01 future
                setfattr -n user.big -v $(printf 'v%.0s' {1..60000}) old; setfattr -n trusted.empty old
                truncate -s 1T sparse; echo end >>sparse; fallocate -l 1M reserved; ln -s target other-link");
        std::os::unix::net::UnixListener::bind(lab.path("mnt/socket")).unwrap();
        let describe = |dir: &str| {
            lab.sh(&format!(
                "cd {dir}; find . -print0 | sort -z | xargs -0 stat -c '%N %i %F %a %u %g %h %s %b %t:%T %y %z %w'
                 getfattr -hRd -m - -e hex .; getfacl -nR .; tail -c 4 sparse"
            ))
        };
        let before = describe("mnt");
        assert!(before.contains("1950-02-03 04:05:06.123456789") && before.contains("user:123:r-x"), "{before}");
        assert_eq!(lab.sh("stat -c %g mnt/dir/inherits"), "77");
        lab.on("owner", "sync v");
        lab.restore("owner", &peers[0]);
        assert_eq!(describe("restored"), before);
    });
}

#[test]
fn each_limit_is_refused_with_its_errno() {
    lab(|lab| {
        lab.mounted(0, None);
        lab.refused("touch mnt/$(printf 'n%.0s' {1..256})", "File name too long");
        lab.refused("ln -s $(printf 'n%.0s' {1..4096}) mnt/link", "File name too long");
        lab.sh("touch mnt/file; truncate -s $((2**63 - 1)) mnt/file");
        lab.refused("echo x | dd of=mnt/file oflag=append conv=notrunc status=none", "File too large");
        lab.refused("fallocate -l 1E mnt/reserved", "No space left");
        lab.refused("getfattr -n user.missing mnt/file", "No such attribute");
        lab.refused("setfattr -n other.name mnt/file", "not supported");
        lab.refused("setfattr -n user.$(printf 'n%.0s' {1..251}) mnt/file", "out of range");
        lab.refused("setfattr -n user.big -v $(printf 'v%.0s' {1..65537}) mnt/file", "too long");
        lab.refused(
            "for i in {1000..1300}; do setfattr -n user.$i$(printf 'n%.0s' {1..246}) mnt/file; done",
            "No space left",
        );
        let link = |number| fs::hard_link(lab.path("mnt/file"), lab.path(&format!("mnt/{number}")));
        (1..65_000).try_for_each(link).unwrap();
        assert_eq!(link(0).unwrap_err().raw_os_error(), Some(libc::EMLINK));
    });
}

#[test]
fn times_that_cp_and_rsync_set_stay_set() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("mkdir source; for i in 1 5000 3000000; do head -c $i /dev/urandom >source/$i; done; touch -d 2001-01-01 source/*
                rsync -a source/ mnt/rsync/; cp -a source mnt/cp; cp -a mnt/cp mnt/within; cp mnt/cp/5000 mnt/fresh");
        for _ in 0..2 {
            assert_eq!(lab.sh("for copy in rsync cp within; do rsync -aci source/ mnt/$copy/; done"), "");
            assert_eq!(lab.sh("find mnt/fresh -newermt '5 minutes ago'"), "mnt/fresh");
            lab.sh("umount mnt");
            lab.mount("owner", "mnt");
        }
    });
}

#[test]
fn an_open_file_follows_its_inode_through_rename_unlink_and_link() {
    lab(|lab| {
        lab.mounted(0, None);
        let path = |name: &str| lab.path("mnt").join(name);
        let mut file = File::options().read(true).append(true).create(true).open(path("a")).unwrap();
        file.write_all(b"one ").unwrap();
        fs::rename(path("a"), path("b")).unwrap();
        fs::write(path("a"), "other").unwrap();
        file.write_all(b"two").unwrap();
        let rename = |flags| renameat2(AT_FDCWD, &path("a"), AT_FDCWD, &path("b"), flags);
        assert_eq!(rename(RenameFlags::RENAME_NOREPLACE), Err(Errno::EEXIST));
        rename(RenameFlags::RENAME_EXCHANGE).unwrap();
        assert_eq!(lab.sh("cat mnt/a mnt/b; rm mnt/a"), "one twoother");
        // `sync` reclaims what is gone, and fails for want of peers.
        lab.try_sh("p2pfs --state owner sync v --timeout 1ms");
        let direct =
            format!("dd if=/proc/{}/fd/{} iflag=direct bs=4k status=none", nix::unistd::gettid(), file.as_raw_fd());
        assert_eq!((lab.sh(&direct).as_str(), file.metadata().unwrap().nlink()), ("one two", 0));

        let mut unnamed = File::options().write(true).custom_flags(libc::O_TMPFILE).open(path("")).unwrap();
        unnamed.write_all(b"named later").unwrap();
        let by_number = format!("/proc/thread-self/fd/{}", unnamed.as_raw_fd());
        nix::unistd::linkat(AT_FDCWD, by_number.as_str(), AT_FDCWD, &path("c"), AtFlags::AT_SYMLINK_FOLLOW).unwrap();
        drop((file, unnamed));
        lab.sh("umount mnt");
        lab.mount("owner", "mnt");
        assert_eq!(lab.sh("ls mnt | xargs; cat mnt/c"), "b c\nnamed later");
    });
}

#[test]
fn removing_entries_while_listing_skips_none_and_directories_count_their_links() {
    lab(|lab| {
        lab.mounted(0, None);
        let entries = scale("P2PFS_TEST_ENTRIES", 20_000) as usize;
        lab.sh("mkdir -p mnt/big mnt/parent/{a,b,c}");
        (0..entries).for_each(|number| drop(File::create(lab.path(&format!("mnt/big/{number}"))).unwrap()));
        let removed =
            fs::read_dir(lab.path("mnt/big")).unwrap().map(|entry| fs::remove_file(entry.unwrap().path()).unwrap());
        assert_eq!(removed.count(), entries);
        assert_eq!(lab.sh("rmdir mnt/big; stat -c %h mnt mnt/parent | xargs"), "3 5");
    });
}

#[test]
fn git_sqlite_and_a_compiler_work() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("git init -q origin; cp -r /usr/include/linux origin/; git -C origin add .
                git -C origin -c user.name=t -c user.email=t@example.org commit -qm first
                git clone -q --no-local origin mnt/clone; cd mnt/clone; git gc -q --aggressive; git fsck --full; git diff --quiet");
        let counted = lab.sh("sqlite3 mnt/db 'pragma journal_mode=wal; create table t(x)' >/dev/null
            for writer in 1 2 3; do
              for i in {1..200}; do echo 'insert into t values (randomblob(3000));'; done | sqlite3 -cmd '.timeout 60000' mnt/db &
            done; wait; sqlite3 mnt/db 'pragma integrity_check; select count(*) from t'");
        assert_eq!(counted, "ok\n600");
        let workspace = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
        lab.sh(&format!(
            "rsync -rt --exclude=/target --exclude=/.git '{workspace}/' mnt/source/; cd mnt/source
             '{}' build --offline --locked --target-dir target -p p2pfs-policy; test -s target/debug/libp2pfs_policy.rlib",
            env!("CARGO")
        ));
        lab.on("owner", "check v --read-data");
    });
}

#[test]
fn locks_exclude_other_processes() {
    lab(|lab| {
        lab.mounted(0, None);
        let file = File::create(lab.path("mnt/lock")).unwrap();
        file.lock().unwrap();
        assert!(!lab.try_sh("flock -n mnt/lock true").status.success());
        file.unlock().unwrap();
        lab.sh("flock -n mnt/lock true");
    });
}

#[test]
fn holes_cost_nothing_and_copies_within_the_mount_move_no_data() {
    lab(|lab| {
        lab.mounted(1, None);
        let file = File::options().read(true).write(true).create_new(true).open(lab.path("mnt/sparse")).unwrap();
        file.write_all_at(&crate::lab::noise(1, 16 * MIB), 1 << 39).unwrap();
        file.set_len(1 << 40).unwrap();
        lab.sh(&format!("fallocate -p -o {} -l 1M mnt/sparse", (1u64 << 39) + (1 << 20)));
        assert_eq!(lseek(&file, 0, Whence::SeekData), Ok(1 << 39));
        assert_eq!(lseek(&file, 1 << 39, Whence::SeekHole), Ok((1 << 39) + (1 << 20)));
        assert_eq!(lseek(&file, (1 << 39) + (16 << 20), Whence::SeekData), Err(Errno::ENXIO));
        assert_eq!(file.metadata().unwrap().blocks(), 15 << 11);

        lab.write("mnt/dense", 2, 16 * MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
        let sent = lab.counter("owner", "sent_bytes");
        assert!(sent < 34 * MIB as u64);
        let (from, to) = (File::open(lab.path("mnt/dense")).unwrap(), File::create(lab.path("mnt/copy")).unwrap());
        assert_eq!(nix::fcntl::copy_file_range(&from, None, &to, None, 16 * MIB), Ok(16 * MIB));
        lab.on("owner", "sync v");
        assert!(
            lab.counter("owner", "sent_bytes") < sent + MIB as u64 / 4 && lab.counter("owner", "received_bytes") == 0
        );
        lab.sh(
            "cmp mnt/dense mnt/copy; cp mnt/sparse outside; cp outside mnt/again; cmp -i 512G -n 20M mnt/again outside",
        );
    });
}

#[test]
fn health_is_an_attribute_that_is_not_listed() {
    lab(|lab| {
        lab.configure(&[("commit.interval", "1h")]);
        lab.mounted(3, Some((2, 3)));
        lab.on("owner", "sync v");
        lab.write("mnt/file", 1, MIB);
        assert_eq!(lab.json("owner", "health mnt")["unsent_changes"], true);
        lab.on("owner", "sync v");
        assert_eq!(lab.json("owner", "health mnt/file")["estimate"], 3);
        let mut attribute: serde_json::Value =
            serde_json::from_str(&lab.sh("getfattr --only-values -n user.p2pfs.health mnt/file")).unwrap();
        // The odds move a little from one moment to the next, as the node learns about its peers.
        let mut health = lab.json("owner", "health mnt/file");
        let [first, second] = [&mut attribute, &mut health].map(|it| it["loss_per_year"].take().as_f64().unwrap());
        assert!((first / second - 1.0).abs() < 0.01, "{first} and {second}");
        assert_eq!(attribute, health);
        assert_eq!(lab.sh("getfattr -d -m - mnt/file"), "");
        let chunks = lab.json("owner", "health mnt/file --chunks")["chunks"].as_array().unwrap().clone();
        assert_eq!(chunks.iter().map(|chunk| chunk["length"].as_u64().unwrap()).sum::<u64>(), MIB as u64);
    });
}
