//! What `status` says when data is not safe, and the alerts that follow.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::Value;

use crate::dashboard::Dashboard;
use crate::lab::{Lab, MIB, assert_holds, lab, text, until};

/// With these, a peer that is off for a few seconds is judged gone.
const SHORT_LIVES: [(&str, &str); 4] =
    [("model.mttf", "60s"), ("model.mttr", "1s"), ("model.lifetime", "20m"), ("model.learn", "false")];
/// Twice as long as a verdict must last before an alert, at the lab's heartbeat.
const LONG_ENOUGH: f64 = 6.0;
const METRICS: &str = "127.0.0.1:9742";

impl Lab {
    /// Checks that `status`, its JSON, `doctor`, the dashboard, the metrics and the log all raise the same alarm.
    #[track_caller]
    fn assert_alarmed(&self, node: &str, answer: &str, cause: &str) {
        until("status says so", || {
            let line = self.first_line(node);
            line.starts_with(&format!("{answer}: ")) && line.contains(cause)
        });
        // The verdict may change between two commands.
        let mut status = Value::Null;
        until("the JSON has the same line", || {
            status = self.json(node, "status");
            status["headline"] == self.first_line(node)
        });
        assert!(status["headline"].as_str().unwrap().len() <= 120, "{status}");
        let checked = self.try_sh(&format!("p2pfs --state {node} status --check"));
        assert_eq!(checked.status.code(), Some((status["safe"] == false).into()), "{checked:?}");
        assert_eq!(self.diagnosis(node, "volumes")["outcome"], "problem");
        let page = Dashboard::of(self, node).source();
        assert!(page.contains(&format!("<h1>{answer}</h1>")) && page.contains(cause), "{page}");
        assert!(self.metrics(node).contains("\np2pfs_safe 0\n"));
        until("the log says so", || self.log(node).contains(&format!("verdict: {answer}: ")));
    }

    fn metrics(&self, node: &str) -> String {
        self.on(node, &format!("config set metrics.listen {METRICS}"));
        let scrape = || self.try_sh(&format!("curl -sSf --noproxy '*' http://{METRICS}/metrics"));
        until("metrics are served", || scrape().status.success());
        text(&scrape().stdout)
    }

    /// A volume of 2-of-3 on three peers, with a file that is on them.
    fn with_synced_file(&self) -> Vec<String> {
        let peers = self.mounted(3, Some((2, 3)));
        self.write("mnt/file", 1, 2 * MIB);
        self.on("owner", "sync v");
        peers
    }

    fn record_alerts(&self) {
        self.sh(r#"p2pfs --state owner config set alert.command "cat >$PWD/alert && cat $PWD/alert >>$PWD/alerts""#);
    }

    fn alerts(&self) -> Vec<Value> {
        let recorded = fs::read(self.path("alerts")).unwrap_or_default();
        serde_json::Deserializer::from_slice(&recorded).into_iter().map_while(Result::ok).collect()
    }

    /// Uses a peer's downtime as the owner's clock, to wait until any alert that is due has been sent.
    fn outlast_the_hold(&self, absent: &str) {
        let downtime = || self.peer("owner", absent)["downtime_seconds"].as_f64().unwrap();
        let start = downtime();
        until("an alert would have been sent", || downtime() > start + LONG_ENOUGH);
    }
}

/// A web server on loopback that takes requests only while the test asks for one.
struct Receiver(TcpListener);

impl Receiver {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn url(&self, scheme: &str) -> String {
        format!("{scheme}://{}/secret-path", self.0.local_addr().unwrap())
    }

    fn accept(&self) -> TcpStream {
        let mut accepted = None;
        until("a request arrives", || {
            accepted = self.0.accept().ok();
            accepted.is_some()
        });
        let (stream, _) = accepted.unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream
    }

    fn is_idle(&self) -> bool {
        self.0.accept().is_err()
    }
}

/// Reads a POST, answers it, and returns its body.
fn answer(stream: impl Read + Write, code: &str) -> Value {
    let mut stream = BufReader::new(stream);
    let head: Vec<String> =
        stream.by_ref().lines().map(|line| line.unwrap().to_lowercase()).take_while(|line| !line.is_empty()).collect();
    assert!(
        head[0] == "post /secret-path http/1.1" && head.contains(&"content-type: application/json".into()),
        "{head:?}"
    );
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
    let mut body = vec![0; length.parse().unwrap()];
    stream.read_exact(&mut body).unwrap();
    stream.get_mut().write_all(format!("HTTP/1.1 {code}\r\ncontent-length: 0\r\n\r\n").as_bytes()).unwrap();
    stream.get_mut().flush().unwrap();
    serde_json::from_slice(&body).unwrap()
}

#[test]
fn an_owner_that_was_removed_from_its_group_is_not_safe_and_says_why() {
    lab(|lab| {
        lab.with_synced_file();
        lab.on("owner", "status --check");
        lab.on("peer01", "peers remove owner");
        lab.assert_alarmed("owner", "Not safe", "was removed from its group");
        assert_eq!(lab.json("owner", "status")["safe"], false);
        let (status, reach) = (lab.on("owner", "status"), lab.diagnosis("owner", "peers").to_string());
        assert!(status.contains("peer01 removed this node") && !status.contains("switch on"), "{status}");
        assert!(
            reach.contains("was removed") && reach.contains("p2pfs join") && !reach.contains("firewall"),
            "{reach}"
        );
    });
}

#[test]
fn an_owner_that_left_its_group_is_not_safe() {
    lab(|lab| {
        lab.with_synced_file();
        lab.on("owner", "leave --force --despite-volumes");
        lab.assert_alarmed("owner", "Not safe", "has left its group");
    });
}

#[test]
fn with_its_holders_off_a_volume_is_readable_only_as_far_as_it_is_cached() {
    lab(|lab| {
        let peers = lab.with_synced_file();
        peers.iter().for_each(|peer| lab.stop(peer));
        lab.until_seen("owner", &peers, false);
        assert!(lab.volume("owner")["readable"] == true && lab.first_line("owner").starts_with("Safe: "));

        peers.iter().for_each(|peer| lab.start(peer));
        lab.until_seen("owner", &peers, true);
        lab.write("mnt/other", 2, MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt/other");
        assert_eq!(lab.volume("owner")["readable"], true);
        peers.iter().for_each(|peer| lab.destroy(peer));
        lab.assert_alarmed("owner", "Cannot be read now", "needs holders that are off");
        assert_eq!(lab.volume("owner")["readable"], false);
        assert!(lab.on("owner", "status").contains("off: peer01, peer02, peer03"));
        assert_holds(&lab.path("mnt/file"), 1, 2 * MIB);

        // A node that hears from nobody judges nobody gone.
        lab.configure(&[("offer", "0")]);
        lab.add("witness", "owner");
        SHORT_LIVES.iter().for_each(|(key, value)| lab.on("owner", &format!("config set {key} {value}")).clear());
        lab.assert_alarmed("owner", "Cannot be read now, and not safe", "the peers cannot rebuild");
    });
}

#[test]
fn holders_that_have_all_been_silent_for_days_cause_an_alert_though_none_is_judged_gone() {
    lab(|lab| {
        let peers = lab.with_synced_file();
        lab.record_alerts();
        peers.iter().for_each(|peer| lab.destroy(peer));
        lab.stop("owner");
        let mut node = Command::new("faketime");
        node.args(["-f", "+4d"]).arg(lab.path("bin/p2pfs")).args(["node", "--state"]).arg(lab.path("owner"));
        lab.spawn("owner", node.env("DONT_FAKE_MONOTONIC", "1"));
        until("it is told", || lab.alerts().len() == 1);
        let alert = &lab.alerts()[0];
        assert!(alert["safe"] == false && alert["headline"].as_str().unwrap().contains("been silent"), "{alert}");
    });
}

#[test]
fn a_follower_says_that_its_volume_was_deleted_also_if_it_was_off_then() {
    lab(|lab| {
        lab.with_synced_file();
        lab.configure(&[("offer", "0")]);
        for follower in ["awake", "asleep"] {
            lab.add(follower, "owner");
            lab.on(follower, "volume follow v <phrase");
            until("it is safe", || lab.first_line(follower).starts_with("Safe: "));
            until("it knows its size", || lab.volume(follower)["size_bytes"].as_u64() >= Some(2 * MIB as u64));
        }
        lab.stop("asleep");
        lab.sh("umount mnt; p2pfs --state owner volume delete v --yes");
        lab.assert_alarmed("awake", "Cannot be read now, and not safe", "v was deleted by its owner");
        assert!(!lab.on("awake", "status").contains("repair is under way"));
        lab.start("asleep");
        until("the other hears of it", || lab.first_line("asleep").contains("v was deleted"));
    });
}

#[test]
fn creating_a_volume_that_is_too_wide_for_the_group_warns() {
    lab(|lab| {
        lab.group("owner", 2);
        let create = |flags: &str| {
            let output = lab.try_sh(&format!("p2pfs --state owner volume create {flags}"));
            assert!(output.status.success() && text(&output.stdout).split(' ').count() == 24, "{output:?}");
            text(&output.stderr)
        };
        let wide = create("wide --data 4 --fragments 8");
        assert!(wide.contains("needs 8 peers") && wide.contains("has 2") && wide.contains("only on this"), "{wide}");
        assert!(create("short --data 1 --fragments 3").contains("fewer spare copies"));
        assert_eq!(create("fits --data 1 --fragments 2"), "");
        lab.on("peer02", "config set offer 0");
        until("the offer is known", || lab.peer("owner", "peer02")["offer_bytes"] == 0);
        assert!(create("late --data 1 --fragments 2").contains("has 1"));
    });
}

#[test]
fn status_opens_with_one_short_sentence_whatever_the_names_and_gives_sizes_and_odds() {
    lab(|lab| {
        lab.with_synced_file();
        let (status, volume) = (lab.on("owner", "status --check"), lab.volume("owner"));
        assert!(status.starts_with("Safe: v is protected.\n") && !status.to_lowercase().contains("pack"), "{status}");
        assert!(status.contains("LOSS IN A YEAR") && status.contains("2.0 MiB"), "{status}");
        assert!(volume["size_bytes"] == 2 * MIB && volume["readable"] == true, "{volume}");
        assert!(lab.metrics("owner").contains(&format!("p2pfs_volume_size_bytes{{volume=\"v\"}} {}", 2 * MIB)));
        assert!(lab.first_line("peer01").starts_with("Holding data for others: "));
        lab.on("peer01", "status --check");

        for name in ["w".repeat(64), "\u{20ac}".repeat(21)] {
            lab.on("owner", &format!("volume create {name} --data 8 --fragments 16"));
            let line = lab.first_line("owner");
            assert!(line.len() <= 120 && line.starts_with("Not safe: ") && line.contains("p2pfs invite"), "{line}");
            assert!(line.ends_with('.') && !line.contains(". ") && lab.on("owner", "status").contains(&name), "{line}");
        }
        lab.refused("p2pfs --state owner status --check", "Not safe");
    });
}

#[test]
fn a_dead_peer_causes_one_alert_and_its_repair_one_more_whatever_restarts_come_between() {
    lab(|lab| {
        lab.configure(&SHORT_LIVES);
        lab.with_synced_file();
        let receiver = Receiver::new();
        lab.record_alerts();
        lab.on("owner", &format!("config set alert.url {}", receiver.url("http")));
        lab.write("mnt/more", 2, MIB);
        lab.on("owner", "sync v");

        lab.destroy("peer01");
        let posted = answer(receiver.accept(), "200 OK");
        assert!(posted["safe"] == false && posted["volumes"][0]["protection"] == "at-risk", "{posted}");
        assert_eq!(lab.alerts(), [posted]);
        lab.outlast_the_hold("peer01");
        lab.stop("owner");
        lab.start("owner");
        lab.outlast_the_hold("peer01");
        assert!(lab.alerts().len() == 1 && receiver.is_idle(), "{:?}", lab.alerts());

        lab.add("spare", "owner");
        let posted = answer(receiver.accept(), "204 No Content");
        assert!(posted["safe"] == true && posted["repaired_fragments"].as_u64() > Some(0), "{posted}");
        lab.outlast_the_hold("peer01");
        assert!(lab.alerts()[1..] == [posted] && receiver.is_idle(), "{:?}", lab.alerts());
        let log = lab.log("owner");
        assert!(log.rfind("verdict: Not safe: v has no spare copy").unwrap() < log.rfind("verdict: Safe: ").unwrap());
    });
}

#[test]
fn a_night_with_peers_or_this_machine_off_and_a_slow_upload_cause_no_alert() {
    lab(|lab| {
        let peers = lab.mounted(4, Some((2, 4)));
        lab.configure(&[("offer", "0")]);
        lab.add("clock", "owner");
        lab.write("mnt/file", 1, MIB);
        lab.sh("p2pfs --state owner sync v; p2pfs --state owner evict mnt");
        lab.stop("clock");
        lab.record_alerts();
        let stays_quiet_while = |protection: &str| {
            until(protection, || lab.volume("owner")["protection"] == protection);
            lab.outlast_the_hold("clock");
            assert!(lab.volume("owner")["protection"] == protection && lab.alerts().is_empty(), "{:?}", lab.alerts());
        };

        lab.stop(&peers[0]);
        lab.until_seen("owner", &peers[..1], false);
        lab.write("mnt/evening", 2, MIB);
        stays_quiet_while("degraded");
        peers[1..].iter().for_each(|peer| lab.stop(peer));
        lab.write("mnt/night", 3, 4 * MIB);
        stays_quiet_while("at-risk");
        lab.stop("owner");
        lab.start("owner");
        stays_quiet_while("at-risk");

        // The peer that left early takes long to catch up.
        lab.on("owner", "config set repair.limit 10K");
        peers.iter().for_each(|peer| lab.start(peer));
        lab.until_seen("owner", &peers, true);
        stays_quiet_while("degraded");
        lab.on("owner", "config set repair.limit none");
        lab.on("owner", "sync v --timeout 100s");
        lab.on("owner", "config set upload.limit 50K");
        lab.mount("owner", "mnt");
        lab.write("mnt/morning", 4, 8 * MIB);
        stays_quiet_while("syncing");

        lab.on("owner", "volume create wide --data 4 --fragments 8");
        until("real trouble is told", || lab.alerts().len() == 1);
        assert!(lab.alerts()[0]["headline"].as_str().unwrap().starts_with("Not safe yet: wide has too few spare"));
    });
}

#[test]
fn a_failed_alert_is_shown_and_tried_again_and_https_needs_a_trusted_certificate() {
    lab(|lab| {
        lab.sh("key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
                for ca in trusted ca; do openssl req -x509 $key -keyout $ca.key -out $ca.pem -subj /CN=$ca; done
                openssl req -x509 $key -keyout server.key -out server.pem -subj /CN=server -CA ca.pem -CAkey ca.key \\
                  -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE");
        let certificate = CertificateDer::from_pem_file(lab.path("server.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(lab.path("server.key")).unwrap();
        let builder = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let config = Arc::new(builder.with_no_client_auth().with_single_cert(vec![certificate], key).unwrap());
        let receiver = Receiver::new();
        let accept = || StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), receiver.accept());

        lab.init("owner");
        let mistyped = lab.try_sh("p2pfs --state owner config set alert.url localhost/hook");
        assert!(!mistyped.status.success() && text(&mistyped.stderr).contains("https://"), "{mistyped:?}");
        lab.on("owner", &format!("config set alert.url {}", receiver.url("https")));
        lab.on("owner", "config set alert.command 'echo no mailer >&2; exit 7'");
        // A name stays text, also in the shell.
        lab.on("owner", "volume create '$(touch hit)'");
        let mut node = Command::new(lab.path("bin/p2pfs"));
        node.args(["node", "--state", "owner"]).current_dir(&lab.dir).env_remove("SSL_CERT_DIR");
        lab.spawn("owner", node.env("SSL_CERT_FILE", lab.path("trusted.pem")));

        assert!(accept().read(&mut [0]).is_err());
        until("the failure is logged", || lab.log("owner").contains("invalid peer certificate"));
        lab.sh("cp ca.pem trusted.pem");
        answer(accept(), "503 Service Unavailable");
        until("status shows both failures", || {
            let status = lab.on("owner", "status");
            status.contains("127.0.0.1 answered 503") && status.contains("exit status: 7, and said: no mailer")
        });
        assert_eq!(lab.diagnosis("owner", "alerts")["outcome"], "warning");
        assert_eq!(answer(accept(), "200 OK")["volumes"][0]["protection"], "unprotected");

        lab.on("owner", r#"config set alert.command 'echo "$P2PFS_HEADLINE" >headline'"#);
        until("the mended command has run", || {
            fs::read_to_string(lab.path("headline")).is_ok_and(|line| line.starts_with("Not safe: $(touch hit) is"))
        });
        assert_eq!(lab.diagnosis("owner", "alerts")["outcome"], "ok");
        assert!(!lab.path("hit").exists() && !lab.log("owner").contains("secret-path"));
    });
}
