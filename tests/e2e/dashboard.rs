//! The status page as headless Chromium shows it, and the metrics.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::lab::{Lab, MIB, lab, text, until};

const HOSTILE: &str = "<script>document.title=1</script>\"><img src=x>\u{1b}[2J\u{9b}\n&lt;";
/// As a browser writes back the text that it shows for it.
const SHOWN: &str = "&lt;script&gt;document.title=1&lt;/script&gt;\"&gt;&lt;img src=x&gt;\\u{1b}[2J\\u{9b}\\n&amp;lt;";

pub struct Dashboard<'a> {
    lab: &'a Lab,
    process: Child,
    url: String,
}

impl<'a> Dashboard<'a> {
    pub fn of(lab: &'a Lab, node: &str) -> Self {
        let mut command = Command::new(lab.path("bin/p2pfs"));
        let mut process =
            command.arg("dashboard").arg("--state").arg(lab.path(node)).stdout(Stdio::piped()).spawn().unwrap();
        let url = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { lab, process, url }
    }

    /// The document as Chromium has built it. It must have had nothing to block or complain of.
    fn in_chromium(&self) -> String {
        let output = self.lab.try_sh(&format!(
            "HOME=$PWD/browser timeout 300 chromium --headless --no-sandbox --disable-gpu \
             --disable-background-networking --enable-logging=stderr --dump-dom {}",
            self.url
        ));
        assert!(output.status.success() && !text(&output.stderr).contains(":CONSOLE"), "{output:?}");
        text(&output.stdout)
    }

    pub fn source(&self) -> String {
        self.lab.sh(&format!("curl -sSfi --noproxy '*' {}", self.url))
    }
}

impl Drop for Dashboard<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Lab {
    fn http_status(&self, request: &str) -> String {
        text(&self.try_sh(&format!("curl -s --noproxy '*' -o /dev/null -w '%{{http_code}}' {request}")).stdout)
    }

    /// Looks, at a time when the owner sends nothing and collects nothing, and returns its status of that time too.
    fn at_rest(&self, look: impl Fn() -> String) -> (String, Value) {
        let figures = |status: &Value| {
            [&status["sent_bytes"], &status["volumes"][0]["packs"], &status["volumes"][0]["protection"]]
                .map(Value::clone)
        };
        let mut seen = (String::new(), Value::Null);
        until("the owner is at rest", || {
            let before = self.json("owner", "status");
            seen = (look(), self.json("owner", "status"));
            figures(&before) == figures(&seen.1)
        });
        seen
    }

    fn rename_hostile(&self, peer: &str) {
        self.sh(&format!("for key in name site; do p2pfs --state {peer} config set $key '{HOSTILE}'; done"));
        until("the name is known", || self.peer("owner", HOSTILE)["site"] == HOSTILE);
    }
}

#[test]
fn chromium_shows_volumes_peers_and_repair_and_a_hostile_name_stays_text_there_and_in_the_terminal() {
    lab(|lab| {
        lab.mounted(3, Some((1, 3)));
        lab.write("mnt/file", 1, 2 * MIB);
        lab.sh("p2pfs --state owner sync v; rm -r peer01/fragments; p2pfs --state owner check v");
        until("repair has run", || lab.counter("owner", "repaired_fragments") > 0);
        lab.on("owner", "sync v");
        lab.rename_hostile("peer02");
        let dashboard = Dashboard::of(lab, "owner");

        let (page, status) = lab.at_rest(|| dashboard.in_chromium());
        let packs = &status["volumes"][0]["packs"];
        let histogram = format!("<title>{packs} packs with 3 fragments: complete</title>");
        for part in ["<title>Safe · p2pfs owner</title>", "<h1>Safe</h1>", ">protected</span>", &histogram, SHOWN] {
            assert!(page.contains(part), "{part} is not in {page}");
        }
        assert_eq!((page.matches("class=\"week\"").count(), page.matches(":00: on ").count()), (3, 3 * 168));
        assert!(page.split("class=\"traffic\"").nth(1).unwrap().contains("<rect"), "{page}");
        assert!(!page.contains("<script") && !page.contains("<img") && !page.contains(['\u{1b}', '\u{9b}']), "{page}");

        // Once it is off, its name is in the advice too.
        lab.kill("peer02");
        lab.until_seen("owner", &[HOSTILE.into()], false);
        lab.on("owner", "config set upload.limit 20K");
        lab.write("mnt/more", 2, 6 * MIB);
        lab.on("owner", "volume create '<b>w' --data 4 --fragments 4");
        until("it is missed", || lab.on("owner", "status").contains("off: <script>"));
        let page = dashboard.in_chromium();
        let advice = format!("off: {SHOWN}");
        for part in ["<h1>Not safe</h1>", "&lt;b&gt;w is unprotected", &advice, "MiB to go", "probably asleep"] {
            assert!(page.contains(part), "{part} is not in {page}");
        }
        assert!(!page.contains("<script") && !page.contains("<img"), "{page}");
        for command in
            ["status", "peers", "doctor", "health mnt/file --chunks", "peers --json", "sync '<b>w' --timeout 1s"]
        {
            let said = text(&lab.try_sh(&format!("p2pfs --state owner {command} 2>&1")).stdout);
            assert!(said.contains("<script>") && !said.contains(['\u{1b}', '\u{9b}']), "{said}");
            assert!(!said.contains("\n&lt;"), "{said}");
        }
        assert!(!lab.log("owner").contains(['\u{1b}', '\u{9b}']));
    });
}

#[test]
fn the_page_is_read_only_on_loopback_behind_its_token_and_outlives_the_node() {
    lab(|lab| {
        lab.group("owner", 0);
        let (dashboard, second) = (Dashboard::of(lab, "owner"), Dashboard::of(lab, "owner"));
        let (origin, token) = dashboard.url.rsplit_once('/').unwrap();
        let (_, other_token) = second.url.rsplit_once('/').unwrap();
        assert!(token.len() == 32 && token != other_token);
        let port = origin.strip_prefix("http://127.0.0.1:").unwrap();
        assert_eq!(lab.sh(&format!("ss -Hltn sport = {port} | awk '{{print $4}}'")), format!("127.0.0.1:{port}"));
        for wrong in ["", other_token, &token[..31], &format!("{token}/x")] {
            assert_eq!(lab.http_status(&format!("{origin}/{wrong}")), "403");
        }
        assert_eq!(lab.http_status(&format!("-X POST {}", dashboard.url)), "405");
        lab.refused(&format!("p2pfs --state owner dashboard --port {port}"), "cannot listen");

        let page = dashboard.source();
        for part in ["content-security-policy: default-src 'none'", "http-equiv=\"refresh\"", "<h1>Nothing to lose"] {
            assert!(page.contains(part), "{part} is not in {page}");
        }
        lab.stop("owner");
        assert!(dashboard.source().contains("no node is running"));
        lab.start("owner");
        assert!(dashboard.source().contains("<h1>Nothing to lose"));
    });
}

#[test]
fn metrics_are_served_while_they_are_configured() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.write("mnt/file", 1, MIB);
        lab.on("owner", "sync v");
        lab.rename_hostile("peer01");
        let url = "http://127.0.0.1:9742/metrics";
        let taken = std::net::TcpListener::bind("127.0.0.1:9742").unwrap();
        lab.on("owner", "config set metrics.listen 127.0.0.1:9742");
        until("the taken port is named", || lab.log("owner").contains("cannot serve metrics on 127.0.0.1:9742"));
        assert_eq!(lab.diagnosis("owner", "ports")["outcome"], "warning");
        drop(taken);
        until("metrics are served", || lab.http_status(url) == "200");

        let (metrics, status) = lab.at_rest(|| lab.sh(&format!("curl -sSf --noproxy '*' {url}")));
        let peer = r#"peer="<script>document.title=1</script>\"><img src=x>\\u{1b}[2J\\u{9b}\\n&lt;""#;
        for line in [
            "p2pfs_safe 1".into(),
            "# TYPE p2pfs_sent_bytes_total counter".into(),
            format!("p2pfs_sent_bytes_total {}", status["sent_bytes"]),
            r#"p2pfs_volume_protection{volume="v",protection="protected"} 1"#.into(),
            format!(r#"p2pfs_volume_packs{{volume="v",margin="whole"}} {}"#, status["volumes"][0]["packs"]),
            format!("p2pfs_peer_online{{{peer},id={}}} 1", lab.peer("owner", HOSTILE)["id"]),
        ] {
            assert!(metrics.lines().any(|found| found == line), "{line} is not in {metrics}");
        }
        lab.on("owner", "config set metrics.listen none");
        until("the port is closed", || lab.http_status(url) == "000");
    });
}
