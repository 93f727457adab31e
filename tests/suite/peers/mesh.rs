//! The four sites of `docs/sites.md`, each in a network namespace, with QEMU writing through them.

use std::fs;

use super::Tgt;
use super::namespaces::{Sites, TARGET, Writer};
use crate::support::*;

const PORTAL: &str = "10.0.1.1";

impl Sites {
    fn as_mesh() -> Self {
        let mesh = Self::new();
        mesh.ip(1, "address add 10.0.1.1/24 dev lo");
        [(1, 2), (1, 3), (2, 4), (3, 4)].into_iter().for_each(|(a, b)| mesh.link(a, b));
        mesh
    }

    fn apply_the_documented_tables(&self) {
        self.apply_changed_tables(|_, table| table);
    }

    fn apply_changed_tables(&self, change: impl Fn(usize, String) -> String) {
        let keys: Vec<_> = (1..=4).map(|site| self.ask(site, "trunk key")).collect();
        for site in 1..=4 {
            let after_title = include_str!("../../../docs/sites.md")
                .split(&format!("# site{site}.toml"))
                .nth(1)
                .unwrap();
            let table = after_title.split("```").next().unwrap().to_owned();
            let table = change(site, table);
            let table = keys.iter().zip(1..).fold(table, |table, (key, site)| {
                table.replace(&format!("KEY OF SITE {site}"), key.trim())
            });
            fs::write(self.path("table.toml"), table).unwrap();
            self.ask(site, "apply table.toml");
        }
    }

    /// Frames to an address that nobody has vanish without a word.
    fn black_hole_site_2(&self, is_on: bool) {
        for (here, there, link) in [(1, 2, 12), (2, 1, 12), (2, 4, 24), (4, 2, 24)] {
            let neighbour = format!("10.0.{link}.{there} dev to{there}");
            self.ip(
                here,
                &if is_on {
                    format!("neighbour replace {neighbour} lladdr 02:00:00:00:00:99")
                } else {
                    format!("neighbour delete {neighbour}")
                },
            );
        }
    }

    fn wait_for_the_primary(&self) {
        wait_for("site 2", || {
            self.ask(1, "route hops")
                .lines()
                .any(|line| line.contains("site2") && line.contains("  up"))
                .then_some(())
        });
    }
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn writes_go_on_by_site_3_when_site_2_is_killed_or_black_holed() {
    assert_writes_go_on(|_, table| table);
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn they_do_with_every_hop_accelerated_and_compressed_and_dialled_from_its_far_end() {
    let at_site_1 = assert_writes_go_on(|site, mut table| {
        for next in 2..=4 {
            let hop = format!("trunk = \"site{next}\" }}");
            table = table.replace(&hop, &format!("accelerate = true, compress = true, {hop}"));
        }
        for (from, to) in [(1, 2), (1, 3), (2, 4), (3, 4)] {
            let (key, link) = (format!("key = \"KEY OF SITE {from}\""), format!("10.0.{from}{to}"));
            table = table.replace(&format!("address = \"{link}.{to}\", "), "");
            table = table.replace(&format!("bind = \"{link}.{from}\", "), "");
            if site == to {
                table = table.replace(&key, &format!("{key}, dial = \"{link}.{from}\""));
            }
        }
        table
    });
    assert!(
        at_site_1.contains("trunk:site3") && !at_site_1.contains(" 0 round trips"),
        "{at_site_1}"
    );
}

/// Returns what `route hops` shows at site 1 in the end.
fn assert_writes_go_on(change_table: impl Fn(usize, String) -> String) -> String {
    let mesh = Sites::as_mesh();
    let tgt = Tgt::start_by(mesh.at(4, "tgtd"), "127.0.0.1:3261".parse().unwrap(), TARGET, 8 << 20);
    let mut switches: Vec<_> = (1..=4).map(|site| mesh.start(site, "")).collect();
    mesh.apply_changed_tables(change_table);
    for site in 1..=3 {
        wait_for("its next hops", || {
            mesh.ask(site, "route hops")
                .lines()
                .skip(1)
                .all(|hop| hop.contains("  up"))
                .then_some(())
        });
    }
    let listed = Ran::of(mesh.at(1, "iscsi-ls").arg("iscsi://10.0.1.1")).ok();
    assert_eq!(listed.trim(), format!("Target:{TARGET} Portal:10.0.1.1:3260,1"));
    let path_is = |middle: &str| {
        let sessions: serde_json::Value =
            serde_json::from_str(&mesh.ask(4, "sessions --json")).unwrap();
        assert_eq!(
            (sessions.as_array().unwrap().len(), &sessions[0]["path"]),
            (1, &serde_json::json!(["site1", middle]))
        );
    };

    let mut round = 0;
    for is_killed in [true, false] {
        let mut writer = Writer::new(&mesh, PORTAL, round);
        writer.write(|| ());
        path_is("site2");
        // Frozen first, so that site 2 is sure to hold old writes when its turn comes.
        switches[1].signal(rustix::process::Signal::STOP);
        let took = writer
            .write(|| if is_killed { switches[1].kill() } else { mesh.black_hole_site_2(true) });
        eprintln!(
            "Site 2 {}: writes went on after {took:.2?}",
            if is_killed { "killed" } else { "black-holed" }
        );
        path_is("site3");

        if is_killed {
            switches[1] = mesh.start(2, "");
        } else {
            switches[1].signal(rustix::process::Signal::CONT);
            mesh.black_hole_site_2(false);
        }
        mesh.wait_for_the_primary();
        wait_for("the old session's end", || {
            mesh.ask(2, "sessions").contains("No sessions").then_some(())
        });
        writer.verify();
        path_is("site3");
        round = writer.round;
        writer.assert_is_in(&tgt.image);
    }
    mesh.ask(1, "route hops")
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn a_path_that_acknowledges_nothing_is_given_up_even_without_a_backup() {
    let mesh = Sites::as_mesh();
    let _tgt =
        Tgt::start_by(mesh.at(4, "tgtd"), "127.0.0.1:3261".parse().unwrap(), TARGET, 8 << 20);
    let _switches: Vec<_> = (1..=4).map(|site| mesh.start(site, "")).collect();
    mesh.apply_the_documented_tables();
    mesh.ask(1, "route drain 10.0.13.3");
    let mut writer = Writer::new(&mesh, PORTAL, 0);
    let link_down =
        |is_down| mesh.ip(1, if is_down { "link set to2 down" } else { "link set to2 up" });
    let cuts: [&dyn Fn(bool); 2] = [&|is_on| mesh.black_hole_site_2(is_on), &link_down];
    for (earlier, cut) in cuts.into_iter().enumerate() {
        writer.write(|| ());
        cut(true);
        writer.write(|| {
            let log = || fs::read_to_string(mesh.path("1.log")).unwrap();
            wait_for("the cut", || {
                (log().matches("(--path-timeout)").count() > earlier).then_some(())
            });
            cut(false);
        });
    }
}
