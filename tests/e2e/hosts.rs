//! Networks inside a lab: hosts in namespaces of their own, LANs, NAT routers and slow links. None leads anywhere else.

use std::process::{Command, Stdio};

use crate::lab::{Lab, until};

impl Lab {
    /// Runs a script on a host.
    #[track_caller]
    pub fn at(&self, host: &str, script: &str) -> String {
        self.sh(&format!("nsenter --net=/run/netns/{host} bash -euo pipefail <<'SCRIPT'\n{script}\nSCRIPT"))
    }

    /// Joins a host to a LAN by its interface of that name. Either is made if it is new.
    pub fn plug(&self, host: &str, lan: &str, address: &str) {
        self.sh(&format!(
            "[[ -d hosts ]] || {{ mkdir -p hosts /run/netns; mount --bind hosts /run/netns; }}
             [[ -e hosts/{host} ]] || {{ ip netns add {host}; ip -n {host} link set lo up; }}
             ip link show {lan} || ip link add name {lan} up type bridge
             ip link add name {host}-{lan} master {lan} up type veth peer name {lan} netns {host}
             ip -n {host} link set dev {lan} up"
        ));
        self.readdress(host, lan, address);
    }

    pub fn readdress(&self, host: &str, lan: &str, address: &str) {
        let at_once = if address.contains(':') { "nodad" } else { "" };
        self.at(host, &format!("ip address flush dev {lan}; ip address add {address} dev {lan} {at_once}"));
    }

    /// Puts a host on a LAN of its own, behind a router on `wan` that lets nothing in unasked.
    pub fn behind_nat(&self, host: &str, subnet: u8, random_ports: bool) {
        let (router, lan) = (format!("nat{subnet}"), format!("home{subnet}"));
        self.plug(&router, "wan", &format!("198.51.100.{subnet}/24"));
        self.plug(&router, &lan, &format!("10.0.{subnet}.1/24"));
        self.plug(host, &lan, &format!("10.0.{subnet}.2/24"));
        self.at(host, &format!("ip route add default via 10.0.{subnet}.1"));
        let ports = if random_ports { "fully-random" } else { "" };
        self.at(
            &router,
            &format!(
                "echo 1 >/proc/sys/net/ipv4/ip_forward
                 nft add table ip nat
                 nft add chain ip nat out '{{ type nat hook postrouting priority 100; }}'
                 nft add rule ip nat out oifname wan masquerade {ports}"
            ),
        );
        self.firewall(&router, "iifname wan drop");
    }

    /// Adds a rule for what arrives at a host.
    pub fn firewall(&self, host: &str, rule: &str) {
        let chain = "nft add table inet wall; nft add chain inet wall in '{ type filter hook input priority 0; }'";
        self.at(host, &format!("{chain}; nft add rule inet wall in {rule}"));
    }

    /// Delays a host's link by so many milliseconds each way, with vde's wirefilter since not every kernel has netem.
    pub fn delay(&self, host: &str, lan: &str, milliseconds: u32) {
        self.sh(&format!(
            "ip tuntap add near mode tap; ip tuntap add far mode tap; ip link add name wire up type bridge
             for link in near {host}-{lan}; do ip link set dev $link master wire up; done
             ip link set dev far master {lan} up; ip -n {host} link set dev {lan} gso_max_segs 1"
        ));
        let (dir, milliseconds) = (self.path("wire").display().to_string(), milliseconds.to_string());
        let run = |program: &str, arguments: &[&str]| {
            // Both end when their input does.
            self.spawn(program, Command::new(program).args(arguments).stdin(Stdio::piped()));
        };
        run("vde_switch", &["--hub", "--tap", "near", "--sock", &dir]);
        until("the switch is up", || std::os::unix::net::UnixStream::connect(self.path("wire/ctl")).is_ok());
        run("wirefilter", &["-v", &format!("{dir}:tap://far"), "-d", &milliseconds]);
        until("the wire is up", || self.sh("ip link show far").contains("LOWER_UP"));
    }

    /// The bytes that a host has received and sent on a LAN, with all headers.
    pub fn traffic(&self, host: &str, lan: &str) -> (u64, u64) {
        let link: serde_json::Value =
            serde_json::from_str(&self.sh(&format!("ip -n {host} -j -s link show {lan}"))).unwrap();
        let bytes = |way: &str| link[0]["stats64"][way]["bytes"].as_u64().unwrap();
        (bytes("rx"), bytes("tx"))
    }

    /// Hosts on the LAN `lan`, from 10.0.0.1 up, whose nodes form a group.
    pub fn group_on_lan(&self, hosts: &[&str]) {
        for (number, host) in hosts.iter().enumerate() {
            self.plug(host, "lan", &format!("10.0.0.{}/24", number + 1));
        }
        self.group(hosts[0], 0);
        hosts[1..].iter().for_each(|host| self.add(host, hosts[0]));
    }
}
