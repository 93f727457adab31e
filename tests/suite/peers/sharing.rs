//! Switches that share a table through PostgreSQL.

use super::postgres::Postgres;
use crate::sites::{RAM_LUN, login_status};
use crate::support::*;

fn wait_for_routes(switch: &Switch, count: usize) {
    wait_for("the shared routes", || {
        (switch.get("routes").as_array().unwrap().len() == count).then_some(())
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn switches_share_all_but_their_disks_and_outlast_the_database() {
    let (database, disk) = (Postgres::start(), Switch::with_disk("", RAM_LUN));
    let shared = format!("--database {}", database.url);
    let one = Switch::start("");
    one.cli(&format!("route add before --via {}", disk.portal())).ok();
    let (one, two) = (one.restart(&format!("{shared} --allow-faults")), Switch::start(&shared));
    assert_eq!(login_status(&two), 0);

    one.cli("target add iqn.2026-12.test:own --ram --size 1MiB").ok();
    one.cli("rule add cut --action disconnect --match lun==9").ok();
    std::thread::scope(|scope| {
        for (name, switch) in [("one", &one), ("two", &two)] {
            scope.spawn(move || {
                (0..10).for_each(|index| {
                    drop(switch.cli(&format!("route add {name}-{index} --via 127.0.0.1:9")).ok())
                })
            });
        }
    });
    [&one, &two].into_iter().for_each(|switch| wait_for_routes(switch, 21));
    assert_eq!(
        (one.get("routes"), two.get("targets").to_string()),
        (two.get("routes"), "[]".to_owned())
    );
    assert_eq!(two.get("rules")[0]["state"], "off");

    let mut host = Host::of(&two);
    assert!(database.stop());
    two.wait_for_log("serving from the last table");
    assert_eq!(host.write(0, &[1; 512]), GOOD);
    two.cli("route remove before").fails(1, "the table is unchanged");
    two.cli("target add iqn.2026-12.test:other --ram --size 1MiB").ok();
    let (file, disks) = (two.path("own.toml"), "[[target]]\nname = 'iqn.2026-12.test:other'\n");
    let with_file = format!("{shared} --config {}", file.display());
    std::fs::write(&file, format!("{disks}[[route]]\nname = 'new'\nvia = '127.0.0.1:9'")).unwrap();
    let two = two.restart(&with_file);
    std::fs::write(&file, disks).unwrap();
    let mut host = Host::of(&two);
    let mut fresh = std::process::Command::new(binary());
    fresh.args([
        "run",
        "--listen",
        "127.0.0.1:0",
        "--console",
        "127.0.0.1:0",
        "--database",
        &database.url,
        "--data-dir",
    ]);
    Ran::of(fresh.arg(one.path("fresh"))).fails(1, "--database");

    database.resume();
    one.cli("route remove before").ok();
    host.wire.expect_closed();
    wait_for_routes(&two, 20);
    let two = two.restart(&with_file);
    assert_eq!(two.get("routes").as_array().unwrap().len(), 20);
    assert_eq!(two.get("targets").as_array().unwrap().len(), 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_change_that_only_the_shared_database_took_is_not_called_unmade() {
    let database = Postgres::start();
    let [one, two] = [(); 2].map(|()| Switch::start(&format!("--database {}", database.url)));
    // SQLite cannot write without its journal.
    let journal = one.path("data/switch.db-journal");
    std::os::unix::fs::symlink("/nowhere/journal", &journal).unwrap();
    let ran = one.cli("route add r --via 127.0.0.1:9");
    assert!(!ran.err.contains("unchanged"), "{ran:?}");
    ran.fails(1, "the shared database took the change");
    wait_for_routes(&two, 1);
    wait_for_routes(&one, 0);
    std::fs::remove_file(journal).unwrap();
    wait_for_routes(&one, 1);
}
