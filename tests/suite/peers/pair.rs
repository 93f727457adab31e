//! The two keepalived files of `deploy/`, run for real: a host at site 1, the switches at 2 and 3, and
//! the array at 4.

use std::fs;
use std::process::Stdio;

use rustix::process::Signal;

use super::Tgt;
use super::namespaces::{Sites, TARGET, Writer};
use crate::support::*;

const SHARED_ADDRESS: &str = "192.0.2.100";
const ARRAY: &str = "10.0.4.4:3260";

/// It has children, which only an orderly stop ends.
struct Keepalived(Process);

impl Drop for Keepalived {
    fn drop(&mut self) {
        self.0.signal(Signal::TERM);
        let _ = self.0.0.wait();
    }
}

impl Sites {
    fn as_pair() -> Self {
        let sites = Self::new();
        sites.ip(1, "link add lan up type bridge");
        sites.ip(1, "address add 192.0.2.1/24 dev lan");
        sites.ip(4, "address add 10.0.4.4 dev lo");
        for site in [2, 3] {
            let there = sites.namespace(site);
            sites.ip(
                1,
                &format!("link add to{site} up master lan type veth peer name eth0 netns {there}"),
            );
            sites.ip(site, &format!("address add 192.0.2.{}/24 dev eth0", site + 9));
            sites.ip(site, "link set eth0 up");
            sites.link(site, 4);
            sites.ip(site, &format!("route add 10.0.4.4 via 10.0.{site}4.4"));
        }
        sites
    }

    fn keepalived(&self, site: usize, file: &str) -> Keepalived {
        // It refuses a file that is executable, as those of some checkouts are.
        let shipped = format!("{}/deploy/keepalived-{file}.conf", env!("CARGO_MANIFEST_DIR"));
        fs::write(self.path(file), fs::read(shipped).unwrap()).unwrap();
        let mut command = self.at(site, "keepalived");
        command.args(["--dont-fork", "--vrrp", "--no-syslog", "--use-file"]).arg(self.path(file));
        for flag in ["--pid", "--vrrp_pid"] {
            command.arg(flag).arg(self.path(&format!("{file}{flag}")));
        }
        Keepalived(Process::spawn(command.stderr(Stdio::null())))
    }

    fn wait_for_master(&self, site: usize) {
        let holds =
            |site| Ran::of(self.at(site, "ip").arg("address")).ok().contains(SHARED_ADDRESS);
        wait_for("the address to move", || (holds(site) && !holds(5 - site)).then_some(()));
    }
}

#[test]
#[ignore = "needs root, keepalived, tgt and QEMU"]
fn the_address_leaves_a_master_that_is_killed_or_cut_off_from_the_array() {
    let sites = Sites::as_pair();
    let tgt = Tgt::start_by(sites.at(4, "tgtd"), ARRAY.parse().unwrap(), TARGET, 8 << 20);
    let made = rcgen::generate_simple_self_signed(["switch.example.com".to_owned()]).unwrap();
    fs::write(sites.path("console.pem"), made.cert.pem() + &made.signing_key.serialize_pem())
        .unwrap();
    let plain = format!("--upstream {ARRAY}");
    let https = format!("{plain} --console-cert console.pem --console-key console.pem");

    let (mut first, _second) = (sites.start(2, &plain), sites.start(3, &https));
    let _at_first = sites.keepalived(2, "first");
    sites.wait_for_master(2);
    let _at_second = sites.keepalived(3, "second");
    let mut writer = Writer::new(&sites, SHARED_ADDRESS, 0);
    writer.write(|| ());

    // Frozen first, so that the writes are in flight when it dies.
    first.signal(Signal::STOP);
    eprintln!("The master is killed: writes went on after {:.1?}", writer.write(|| first.kill()));
    sites.wait_for_master(3);
    let _first = sites.start(2, &plain);
    writer.write(|| ());
    sites.wait_for_master(3);

    // Frames to an address that nobody has vanish without a word.
    sites.ip(3, "neighbour replace 10.0.34.4 dev to4 lladdr 02:00:00:00:00:99");
    eprintln!("Its link is cut: writes went on after {:.1?}", writer.write(|| ()));
    sites.wait_for_master(2);
    sites.ip(3, "neighbour delete 10.0.34.4 dev to4");
    wait_for("the link", || sites.ask(3, "route hops").contains("  up").then_some(()));
    writer.verify();
    writer.assert_is_in(&tgt.image);
    sites.wait_for_master(2);
}
