//! The demo's switches, arrays and hosts.

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use crate::cli::Failure;
use crate::daemon::{Daemon, Options};
use crate::data_dir::DataDir;
use crate::initiator::{Style, Workload};
use crate::pdu::IscsiName;
use crate::scsi::Lun;
use crate::switch::ChangeOptions;
use crate::table::{Table, from_json};

/// Its traffic is light enough to print.
pub const SHOWN_HOST: &str = "iqn.2026-12.demo:host";
/// Kept apart, so that nothing that the user does upsets the verified traffic.
pub const FREE_TARGET: &str = "iqn.2026-12.demo:playground";
const AUTHORITY: &str = "iqn.2026-12.demo";

/// Each host with its target, its LUN, and how it works.
const HOSTS: [(&str, &str, u64, Style); 7] = [
    ("host", "disk", 0, Style::Light),
    ("db01", "database", 0, Style::Random),
    ("db02", "database", 1, Style::Random),
    ("esx01", "vmstore", 0, Style::Mixed),
    ("esx02", "vmstore", 1, Style::Mixed),
    ("esx03", "vmstore", 2, Style::Mixed),
    ("backup01", "backups", 0, Style::Streaming),
];

/// The disk is well at first, so that the switch learns what is usual for it.
const FIRST_WELL: Duration = Duration::from_secs(15);
const SLOW_FOR: Duration = Duration::from_secs(45);
const WELL_FOR: Duration = Duration::from_secs(75);
const SLOW_DISK: &str = r#"{"rule": [
    {"name": "worn-disk", "action": "delay", "delay": "180ms", "match": "target == *:database && lun == 1"}
]}"#;

/// The switch that the user looks at, and the three behind it that stand for arrays.
pub struct Estate {
    pub switch: Daemon,
    arrays: [Daemon; 3],
}

async fn start(directory: &Path, name: &str, table: String) -> Result<Daemon, Failure> {
    let config = directory.join(format!("{name}.toml"));
    std::fs::write(&config, table)
        .map_err(|error| format!("cannot write {}: {error}", config.display()))?;
    let data_dir = DataDir::new(Some(directory.join(name)));
    Ok(Daemon::start(&Options::for_demo(name, config), &data_dir).await?)
}

/// A target with a LUN for each host that uses it.
fn target(name: &str) -> String {
    let luns = HOSTS.iter().filter(|(_, target, ..)| *target == name);
    let luns = luns
        .map(|(_, _, id, _)| format!("[[target.lun]]\nid = {id}\nram = true\nsize = '64MiB'\n"));
    format!("[[target]]\nname = '{AUTHORITY}:{name}'\n{}", luns.collect::<String>())
}

fn trunk_to(name: &str, directory: &Path) -> Result<String, Failure> {
    let data_dir = DataDir::new(Some(directory.join(name)));
    let key = data_dir.lock().and_then(|_lock| data_dir.ensure_trunk_key());
    Ok(format!(
        "[[trunk]]\nname = '{name}'\nkey = '{}'\n",
        key.map_err(Failure::failed)?.fingerprint
    ))
}

impl Estate {
    pub const SWITCH: &str = "demo";

    pub async fn start(directory: &Path) -> Result<Self, Failure> {
        let playground = format!(
            "[[target]]\nname = '{FREE_TARGET}'\nlun = {{ id = 0, path = 'playground.img', size = '1GiB' }}\n"
        );
        let (to_here, to_branch) =
            (trunk_to(Self::SWITCH, directory)?, trunk_to("branch", directory)?);
        let arrays = [
            start(directory, "array1", target("database") + &target("disk")).await?,
            start(directory, "array2", target("vmstore") + &playground).await?,
            start(directory, "branch", target("backups") + &to_here).await?,
        ];
        let [one, two, branch] = arrays.each_ref().map(|array| array.switch.portals[0].listen);
        let (url, token) = (&arrays[2].console, &arrays[2].token);
        let table = format!(
            "{to_branch}\
             [[peer]]\nname = 'branch'\nurl = '{url}'\ntoken = '{token}'\n\
             [[route]]\nname = 'array1'\ntarget = '{AUTHORITY}:d*'\nvia = '{one}'\n\
             [[route]]\nname = 'branch'\ntarget = '*:backups'\n\
             via = {{ address = '{branch}', trunk = 'branch' }}\n\
             [[route]]\nname = 'array2'\nvia = '{two}'\n"
        );
        Ok(Self { switch: start(directory, Self::SWITCH, table).await?, arrays })
    }

    pub fn hosts(&self) -> Result<Vec<Workload>, Failure> {
        let portal = self.switch.switch.portals[0].listen;
        let name = |own| IscsiName::new(&format!("{AUTHORITY}:{own}")).map_err(Failure::failed);
        let workload = |(host, target, lun, style)| {
            Ok(Workload::new(portal, name(host)?, (name(target)?, Lun(lun)), style))
        };
        HOSTS.into_iter().map(workload).collect()
    }

    /// Has one disk of the first array turn slow now and then.
    pub async fn wear_a_disk(&self) -> Result<Infallible, Failure> {
        let set_rules = async |json: &str| {
            let Table { rules, .. } = from_json(json.as_bytes()).map_err(Failure::BadKey)?;
            let edit = move |table: &mut Table| {
                table.rules = rules;
                Ok(())
            };
            let changed = self.arrays[0].switch.change_table(ChangeOptions::default(), edit).await;
            changed.map_err(Failure::failed)
        };
        tokio::time::sleep(FIRST_WELL).await;
        loop {
            for (rules, time) in [(SLOW_DISK, SLOW_FOR), ("{}", WELL_FOR)] {
                set_rules(rules).await?;
                tokio::time::sleep(time).await;
            }
        }
    }

    pub async fn stop(self) -> Result<(), String> {
        let stopped = self.switch.stop().await;
        let arrays = futures_util::future::join_all(self.arrays.map(Daemon::stop)).await;
        arrays.into_iter().fold(stopped, Result::and)
    }
}
