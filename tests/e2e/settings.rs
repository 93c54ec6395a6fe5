//! `config.toml` as editors leave it, read by the commands and by a running node.

use std::fs;

use crate::lab::{lab, until};

#[test]
fn a_node_takes_up_a_file_in_any_encoding_and_set_keeps_its_comments() {
    lab(|lab| {
        lab.group("owner", 0);
        let (path, edited) = (lab.path("owner/config.toml"), lab.path("edited"));
        let original = fs::read_to_string(&path).unwrap();
        let encodings: [fn(&str) -> Vec<u8>; 4] = [
            |text| format!("\u{feff}{text}").into(),
            |text| text.replace('\n', "\r\n").into(),
            |text| format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ];
        for (size, encode) in (11..).zip(encodings) {
            let save = |cache: &str| {
                let text = format!("{original}# für später\n[cache] # local\n{cache} # small\n");
                fs::write(&edited, encode(&text)).and_then(|()| fs::rename(&edited, &path)).unwrap();
            };
            save(&format!("size = \"{size}M\""));
            until("the edit is taken up", || lab.counter("owner", "cache_limit_bytes") == size * 1_000_000);

            let line = format!("line {}", original.lines().count() + 3);
            for (mistake, cause) in [
                (
                    format!("szie{size} = 1"),
                    format!("{line}: there is no setting \"cache.szie{size}\"; the nearest is cache.size"),
                ),
                (format!("size = \"{size} lots\""), format!("{line}: \"{size} lots\" is no value for cache.size")),
            ] {
                save(&mistake);
                lab.refused("p2pfs --state owner config get", &cause);
                until("the mistake is logged", || lab.log("owner").contains(&cause));
                assert_eq!(lab.counter("owner", "cache_limit_bytes"), size * 1_000_000);
            }

            lab.on("owner", "config set cache.size 5M");
            assert_eq!(lab.counter("owner", "cache_limit_bytes"), 5_000_000);
            let saved = fs::read_to_string(&path).unwrap();
            assert_eq!(saved, format!("{original}# für später\n[cache] # local\nsize = \"5M\" # small\n"));
        }
    });
}

#[test]
fn jobs_lists_the_background_work_with_the_last_error_of_each_job() {
    lab(|lab| {
        lab.group("owner", 0);
        lab.on("owner", "volume create v");
        let job = |name: &str| {
            let jobs: serde_json::Value = serde_json::from_str(&lab.on("owner", "jobs --json")).unwrap();
            jobs.as_array().unwrap().iter().find(|job| job["name"] == name).cloned()
        };
        assert!(job("upload").unwrap()["volume"].is_string() && job("heartbeats").unwrap()["volume"].is_null());
        assert_eq!(job("upload").unwrap()["volume_name"], "v");
        until("the job waits", || job("settings").unwrap()["state"] == "waiting");
        assert_eq!(job("settings").unwrap()["errors"], 0);

        let config = lab.path("owner/config.toml");
        fs::write(&config, fs::read_to_string(&config).unwrap() + "ofer = 1\n").unwrap();
        until("the error is counted", || job("settings").unwrap()["errors"] != 0);
        until("the error is shown", || lab.on("owner", "jobs").contains("the nearest is offer"));

        lab.on("owner", "volume delete v --yes");
        until("the volume's jobs have ended", || job("upload").is_none() && job("repair").is_none());
    });
}

#[test]
fn an_upload_schedule_goes_by_the_local_time() {
    lab(|lab| {
        lab.mounted(2, Some((1, 2)));
        lab.sh("umount mnt");
        lab.stop("owner");
        // Twelve hours from UTC, so that a node which went by that would take the other period.
        let around_now =
            |zone: &str| lab.sh(&format!("export TZ={zone}; echo $(date -d '1 hour ago' +%R)-$(date -d '1 hour' +%R)"));
        let (local, elsewhere) = (around_now("FAR-12"), around_now("UTC0"));
        lab.on("owner", &format!("config set upload.schedule '{local} 10K, {elsewhere} none'"));
        lab.spawn_sh("owner", "TZ=FAR-12 exec p2pfs --state owner node");
        until("the node answers", || lab.try_sh("p2pfs --state owner status").status.success());
        lab.mount("owner", "mnt");
        lab.write("mnt/file", 1, 4 << 20);
        assert!(!lab.try_sh("p2pfs --state owner sync v --timeout 5s").status.success());
        lab.on("owner", "config set upload.limit 10K");
        lab.on("owner", &format!("config set upload.schedule '{local} none, {elsewhere} 10K'"));
        lab.on("owner", "sync v --timeout 60s");
    });
}
