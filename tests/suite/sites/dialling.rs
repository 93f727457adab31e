//! A branch that accepts no connections, and dials its head office.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use super::*;

const TO_BRANCH: &str = "route add r --via trunk:branch --accelerate --compress";

/// The head office keeps its port across restarts.
fn office_and_branch() -> (Switch, Switch) {
    let office =
        Switch::start(&format!("--name office --path-timeout 5s --listen {}", unused_address()));
    let branch = Switch::with_table_and(&disk_table("", RAM_LUN), "--name branch");
    join(&office, &branch);
    office.cli(TO_BRANCH).ok();
    (office, branch)
}

#[track_caller]
fn wait_until_ready(office: &Switch, count: u64) {
    wait_for("dialled connections", || {
        (office.get("site")["dialled"][0]["ready"].as_u64().unwrap_or(0) == count).then_some(())
    });
}

fn dial(branch: &Switch, address: SocketAddr) {
    branch.cli(&format!("trunk add office --dial {address}")).ok();
}

#[test]
fn sessions_discovery_and_the_console_reach_a_switch_that_has_dialled_in() {
    let (office, branch) = office_and_branch();
    assert_eq!(login_status(&office), 0x0301);
    office.wait_for_log("trunk:branch has not dialled in");
    dial(&branch, office.portal());
    wait_until_ready(&office, 4);
    assert_eq!(
        office.connect().discover(HOST),
        [format!("TargetName={DISK}"), format!("TargetAddress={},1", office.portal())]
    );
    let log_in = |number| Host::named(&office, &format!("{HOST}-{number}"));
    let mut hosts: Vec<_> = thread::scope(|scope| {
        let logins: Vec<_> = (0..40).map(|number| scope.spawn(move || log_in(number))).collect();
        logins.into_iter().map(|login| login.join().unwrap()).collect()
    });
    // A host that does not read holds up no other.
    hosts[0].submit(&cdb16("8800", 0, 8192), &[], 4 << 20);
    let data = random_bytes(1 << 20);
    assert_eq!(hosts[1].write(8192, &data), GOOD);
    assert!(hosts[2].read(8192, 2048).good() == data);
    let sessions = branch.wait_for_sessions(40);
    assert_eq!(
        (&sessions[0]["trunk"], &sessions[0]["path"][0]),
        (&"office".into(), &"office".into())
    );

    let token = branch.new_token("office", "admin");
    office.cli(&format!("peer add branch trunk:branch --peer-token {token}")).ok();
    assert_eq!(office.cli("--peer branch sessions").ok().lines().count(), 41);
    office.cli("--peer branch rule add keep --action read-only").ok();
    assert_eq!(hosts[1].write(8192, &data), "07/27/00");
    assert_eq!(office.get("topology")[0]["links"][0]["site"], 1);
    office.cli("peer remove branch").ok();
    office.cli("peer add branch trunk:branch --peer-token wrong").ok();
    office.cli("--peer branch sessions").fails(1, "refuses the token");
}

#[test]
fn it_comes_back_after_either_side_restarts_and_health_tells_of_the_gap() {
    let (office, branch) = office_and_branch();
    dial(&branch, office.portal());
    wait_until_ready(&office, 4);
    let branch = branch.restart("--name branch --health-window 2s");
    wait_for("a login", || (login_status(&office) == 0).then_some(()));

    let (options, mut office) = (format!("--name office --listen {}", office.portal()), office);
    office.process.kill();
    wait_for("the problem", || branch.get("health").to_string().find("dial-down"));
    wait_for("the reason", || branch.cli("trunk list").ok().find("down: cannot connect"));
    let office = office.restart(&options);
    wait_for("a login", || (login_status(&office) == 0).then_some(()));
    wait_for("its end", || (!branch.get("health").to_string().contains("dial-down")).then_some(()));
}

#[test]
fn a_backup_serves_while_it_is_away_and_a_rename_or_a_drain_works_as_for_any_hop() {
    let ((office, branch), backup) = (office_and_branch(), Switch::with_disk("", RAM_LUN));
    let key = branch.cli("trunk key").ok();
    let table = |name: &str| {
        let via = format!("[{{ trunk = '{name}' }}, '{}']", backup.portal());
        format!(
            "trunk = {{ name = '{name}', key = '{}' }}\nroute = {{ name = 'r', via = {via} }}",
            key.trim()
        )
    };
    office.apply(&table("branch")).ok();
    let at_backup = Host::of(&office);
    backup.wait_for_sessions(1);
    drop(at_backup);
    dial(&branch, office.portal());
    wait_for_hop(&office, 0, "up");
    let mut host = Host::of(&office);
    office.apply(&table("renamed")).ok();
    assert_eq!(host.test_unit_ready(), GOOD);
    assert_eq!(office.wait_for_sessions(1)[0]["via"], "trunk:renamed");
    assert_eq!(office.get("routes")[0]["via"][0]["address"], "trunk:renamed");
    office.cli("route drain trunk:renamed").ok();
    assert_eq!(host.receive().opcode(), 0x32);
    assert!(office.apply(&office.cli("export").ok()).ok().contains("No changes"));

    office.apply(&route(&[backup.portal()], "")).ok();
    wait_for("the refusal", || branch.cli("trunk list").ok().find("iscsi-switch trunk add NAME"));
}

#[test]
fn the_hops_health_follows_its_connections_without_a_login() {
    let office = Switch::start("--name office --path-timeout 20s");
    let mut branch = Switch::start("--name branch");
    join(&office, &branch);
    dial(&branch, office.portal());
    office.cli(TO_BRANCH).ok();
    wait_for_hop(&office, 0, "up");
    // The next routine probe is two minutes away.
    branch.process.kill();
    wait_for_hop(&office, 0, "down");
    assert!(office.cli("route hops").ok().contains("no longer dials in"));
    assert!(office.cli("trunk list").ok().contains("down: it no longer dials in"));
}

#[test]
fn the_usual_slips_are_told() {
    let (office, branch) = office_and_branch();
    let warning = |switch: &Switch, words: &str| switch.cli(words).err;
    assert!(warning(&office, "route add s --via branch -n").contains("write trunk:branch"));
    let wrong_side = format!("trunk add branch --dial {} -n", branch.portal());
    assert!(warning(&office, &wrong_side).contains("but this switch dials branch"));
    office
        .cli("route add s --via trunk:branch --bind 127.0.0.1")
        .fails(2, "takes no source address");
    let without_dial = branch.cli("export").ok();
    dial(&branch, office.portal());
    assert!(branch.apply(&without_dial).err.contains("no longer has `dial`"));
    let stranger = Switch::start("");
    dial(&branch, stranger.portal());
    wait_for("the hint", || branch.cli("trunk list").ok().find("trunk add office sha256:"));
}

/// Forwards connections, and swallows all bytes of those that are older than its count of restarts.
fn forgetful_nat(to: SocketAddr) -> (SocketAddr, Arc<AtomicUsize>) {
    let (listener, restarts) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let (address, count) = (listener.local_addr().unwrap(), restarts.clone());
    thread::spawn(move || {
        for inside in listener.incoming().flatten() {
            let Ok(outside) = TcpStream::connect(to) else { return };
            let born = count.load(SeqCst);
            for (from, to) in [(&inside, &outside), (&outside, &inside)] {
                let (mut from, mut to, count) =
                    (from.try_clone().unwrap(), to.try_clone().unwrap(), count.clone());
                thread::spawn(move || {
                    let mut buffer = [0; 4096];
                    while let Ok(len @ 1..) = from.read(&mut buffer) {
                        if count.load(SeqCst) == born && to.write_all(&buffer[..len]).is_err() {
                            break;
                        }
                    }
                });
            }
        }
    });
    (address, restarts)
}

#[test]
fn it_comes_back_after_a_nat_has_forgotten_it() {
    let (office, branch) = office_and_branch();
    let (nat, restarts) = forgetful_nat(office.portal());
    dial(&branch, nat);
    wait_until_ready(&office, 4);
    restarts.fetch_add(1, SeqCst);
    wait_for("a login", || (login_status(&office) == 0).then_some(()));
    wait_for_hop(&office, 0, "up");
}
