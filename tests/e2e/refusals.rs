//! Mistakes, each of which gets one line that names the cause; and strangers, who get nothing.

use std::io::Write;

use crate::lab::{MIB, lab, until};

#[test]
fn a_ticket_works_once_in_time_and_as_it_was_printed() {
    lab(|lab| {
        lab.group("owner", 0);
        for node in ["first", "second"] {
            lab.init(node);
            lab.start(node);
        }
        let ticket = lab.on("owner", "invite");
        let slip = if ticket.as_bytes()[30] == b'a' { "b" } else { "a" };
        lab.refused(&format!("p2pfs --state first join {}{slip}{}", &ticket[..30], &ticket[31..]), "mistyped");
        lab.on("first", &format!("join {ticket}"));
        lab.refused(&format!("p2pfs --state second join {ticket}"), "already been used");
        lab.refused("p2pfs --state second join $(p2pfs --state owner invite --expires 1ms)", "expired");
        assert_eq!(lab.json("owner", "peers").as_array().unwrap().len(), 1);
        assert_eq!(lab.json("second", "peers"), serde_json::json!([]));
    });
}

#[test]
fn a_node_that_was_not_invited_gets_nothing_even_with_the_phrase() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("echo secret >mnt/file; p2pfs --state owner sync v");
        lab.init("outsider");
        lab.refused("p2pfs --state outsider volume restore v <phrase", "join the volume's group first");

        let key = ed25519_dalek::SigningKey::from_bytes(&[1; 32]);
        let replies = crate::client::ask_everything(&lab.on("peer01", "config get listen"), &key);
        let (refused, as_stranger) = ([1, 0], [1, 0, 2]);
        assert!(replies.iter().all(|reply| reply.starts_with(&refused)), "{replies:?}");
        assert!(replies.iter().filter(|reply| **reply == as_stranger).count() >= 9, "{replies:?}");
        assert_eq!(lab.json("peer01", "peers").as_array().unwrap().len(), 1);
    });
}

#[test]
fn garbage_on_the_port_harms_nothing() {
    lab(|lab| {
        lab.mounted(1, None);
        let address = lab.on("peer01", "config get listen");
        for seed in 0..20 {
            let _ = std::net::TcpStream::connect(&address).unwrap().write_all(&crate::lab::noise(seed, 100_000));
        }
        lab.sh("echo fine >mnt/file; p2pfs --state owner sync v");
    });
}

#[test]
fn a_phrase_is_taken_as_people_write_it_and_a_wrong_one_is_named() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.sh("echo back >mnt/file; p2pfs --state owner sync v");
        lab.add("heir", "owner");
        lab.sh(
            "p2pfs --state unrelated init --listen 127.0.0.1:0; p2pfs --state unrelated volume create w >other-phrase",
        );
        let restore = "| p2pfs --state heir volume restore v";
        lab.refused(&format!("cat other-phrase {restore}"), "no peer knows a volume with this recovery phrase");
        lab.refused(&format!("cut -d' ' -f2- phrase {restore}"), "has 23");
        lab.refused(&format!("sed 's/^[a-z]*/qqq/' phrase {restore}"), "word 1 ");
        lab.sh(&format!("tr 'a-m ' 'A-M\\n' <phrase | nl -s '.  ' | sed 's/$/ \\r/' {restore}"));
        lab.mount("heir", "restored");
        assert_eq!(lab.sh("cat restored/file"), "back");
    });
}

#[test]
fn common_mistakes_each_get_one_line() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.refused("p2pfs --state owner sync nope", "no volume \"nope\"");
        lab.refused("p2pfs --state owner mount nope mnt", "no volume \"nope\"");
        lab.refused("p2pfs --state owner volume create v", "already a volume");
        lab.refused("p2pfs --state owner node", "already running");
        lab.refused("p2pfs --state owner init", "already holds a node");
        lab.refused("p2pfs --state owner health /", "not in a mount");
        lab.refused("p2pfs --state nowhere status", "p2pfs init");
        lab.sh("p2pfs --state twin init --listen $(p2pfs --state owner config get listen)");
        lab.refused("p2pfs --state twin node", "already in use");
        lab.refused("p2pfs --state twin peers", "p2pfs node");
        for wrong in
            ["config set ofer 1G", "config set offer lots", "volume create w --data 5 --fragments 4", "frobnicate"]
        {
            assert_eq!(lab.try_sh(&format!("p2pfs --state owner {wrong}")).status.code(), Some(2), "{wrong}");
        }
    });
}

#[test]
fn a_full_peer_is_named_keeps_to_its_offer_and_is_used_again_once_it_has_room() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.on("peer01", "config set offer 20MiB");
        lab.write("mnt/file", 1, 40 * MIB);
        lab.refused("p2pfs --state owner sync v --timeout 6s", "full or offering no space: peer01");
        assert!(lab.counter("peer01", "hosted_bytes") <= 20 * MIB as u64);
        lab.on("peer01", "config set offer 1G");
        lab.on("owner", "sync v");
    });
}

#[test]
fn a_running_node_takes_up_an_edited_file_and_keeps_its_settings_after_a_wrong_edit() {
    lab(|lab| {
        lab.group("owner", 0);
        lab.sh("echo 'cache.size = \"7MiB\"' >>owner/config.toml");
        until("the edit is taken up", || lab.counter("owner", "cache_limit_bytes") == 7 << 20);
        lab.sh("sed -i s/cache.size/cache.szie/ owner/config.toml");
        until("the mistake is logged", || lab.log("owner").contains("nearest is cache.size"));
        assert_eq!(lab.counter("owner", "cache_limit_bytes"), 7 << 20);
    });
}

#[test]
fn a_newer_format_is_refused_by_name_and_left_untouched() {
    lab(|lab| {
        lab.mounted(0, None);
        lab.stop("owner");
        let raise = |file: &str| {
            lab.sh(&format!("printf '\\x09' | dd of=$(echo {file}) conv=notrunc status=none; cat {file} | cksum"))
        };
        let sum = raise("owner/volumes/*/key");
        lab.start("owner");
        assert!(lab.on("owner", "status").contains("a volume's key has format version 9"));
        lab.stop("owner");
        assert_eq!(lab.sh("cat owner/volumes/*/key | cksum"), sum);
        raise("owner/members");
        lab.refused("p2pfs --state owner node", "the member list has format version 9");
    });
}

#[test]
fn a_name_with_escape_codes_stays_text() {
    lab(|lab| {
        lab.group("owner", 1);
        lab.on("peer01", "config set name $'\\e[2J\\n<b>'");
        until("the name is known", || lab.json("owner", "peers")[0]["name"] == "\u{1b}[2J\n<b>");
        let listing = lab.on("owner", "peers");
        assert!(!listing.contains('\u{1b}') && listing.lines().count() == 2, "{listing}");
    });
}

#[test]
fn slips_that_would_lose_a_phrase_fragments_or_the_node_are_caught() {
    lab(|lab| {
        lab.mounted(1, None);
        lab.refused("p2pfs --state owner volume create w >/dev/full", "p2pfs volume phrase w");
        assert_eq!(lab.on("owner", "volume phrase v"), lab.sh("cat phrase"));
        lab.refused("p2pfs --state owner mount w .", "would hide");
        lab.refused("p2pfs --state owner config set store.path $PWD/mnt/fragments", "in a p2pfs mount");
        lab.refused("p2pfs --state owner config set store.path $PWD/phrase", "not a directory");

        lab.sh("p2pfs --state owner sync v; p2pfs --state owner sync w; p2pfs --state peer01 config set store.path $PWD/second");
        let hosted = lab.counter("peer01", "hosted_bytes");
        lab.stop("peer01");
        lab.start("peer01");
        assert!(hosted > 0 && lab.counter("peer01", "hosted_bytes") == hosted);

        lab.sh(": >peer01/config.toml");
        until("the empty file is refused", || lab.log("peer01").contains("is empty"));
        assert_eq!(lab.json("peer01", "status")["name"], "peer01");
        lab.sh("mkdir prepared; echo 'offer = 7' >prepared/config.toml; p2pfs --state prepared init");
        assert_eq!(lab.on("prepared", "config get offer"), "7");
    });
}
