use std::path::Path;
use std::time::Duration;

use super::{Failure, Outcome, log, output};
use crate::daemon::{Daemon, Options, stop_signal};
use crate::data_dir::DataDir;
use crate::initiator::Workload;
use crate::pdu::IscsiName;
use crate::trace::{Format, Interest, Labels, Record, Subscription};

const INITIATOR: &str = "iqn.2026-12.demo:host";
const BUSY_TARGET: &str = "iqn.2026-12.demo:disk";
/// Kept apart, so that nothing that the user does upsets the verified traffic.
const FREE_TARGET: &str = "iqn.2026-12.demo:playground";
const RECONNECT_PAUSE: Duration = Duration::from_secs(2);
/// The link scrolls away with the flow.
const REMIND_EVERY_LINES: usize = 100;

/// The arguments of `demo`.
#[derive(clap::Args)]
pub struct Demo {
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
}

async fn start(directory: &Path, table: String) -> Result<Daemon, Failure> {
    let config = directory.with_extension("toml");
    std::fs::write(&config, table)
        .map_err(|error| format!("cannot write {}: {error}", config.display()))?;
    Ok(Daemon::start(&Options::for_demo(config), &DataDir::new(Some(directory.to_owned()))).await?)
}

impl Demo {
    pub async fn run(self) -> Outcome {
        let stopped = stop_signal()?;
        let _log = log::start("error");
        let directory = tempfile::Builder::new().prefix("iscsi-switch-demo-").tempdir();
        let directory =
            directory.map_err(|error| format!("cannot make a temporary directory: {error}"))?;
        let disk = |name, file, size| {
            format!(
                "[[target]]\nname = '{name}'\nlun = {{ id = 0, path = '{file}', size = '{size}' }}\n"
            )
        };
        let disks =
            disk(BUSY_TARGET, "disk.img", "64MiB") + &disk(FREE_TARGET, "playground.img", "1GiB");
        let array = start(&directory.path().join("target"), disks).await?;
        let data_dir = directory.path().join("switch");
        let relay = start(
            &data_dir,
            format!("[[route]]\nname = 'demo'\nvia = '{}'\n", array.switch.portals[0].listen),
        )
        .await?;

        let portal = relay.switch.portals[0].listen;
        let banner = [
            format!(
                "A built-in initiator works through a switch at {portal} to a target at {}.",
                array.switch.portals[0].listen
            ),
            format!("  Console:   {}", relay.console_link()),
            format!("  Try:       iscsi://{portal}/{FREE_TARGET}/0"),
            format!("  Commands:  iscsi-switch sessions --data-dir {}", data_dir.display()),
            "Press Ctrl-C to stop; the disks are then deleted.".to_owned(),
        ];
        let name = |text| IscsiName::new(text).map_err(Failure::failed);
        let mut workload = Workload::new(portal, name(INITIATOR)?, name(BUSY_TARGET)?);
        let outcome = tokio::select! {
            biased;
            () = stopped => Ok(()),
            () = tokio::time::sleep(self.duration.unwrap_or(Duration::MAX)) => Ok(()),
            outcome = show(relay.switch.tracer.subscribe(built_in_traffic()).map_err(Failure::failed)?, &banner) => outcome,
            outcome = keep_working(&mut workload) => outcome,
        };
        relay.stop().await.and(array.stop().await)?;
        outcome.and_then(|()| {
            output::line(format_args!(
                "{} were read back and verified.",
                output::size(workload.verified_bytes as u64)
            ))
        })
    }
}

/// Like a real initiator, it logs in again after whatever the user has done to its session.
async fn keep_working(workload: &mut Workload) -> Outcome {
    loop {
        let Err(error) = workload.run().await;
        output::line(format_args!(
            "The built-in initiator stopped, because {error}. It will log in again."
        ))?;
        tokio::time::sleep(RECONNECT_PAUSE).await;
    }
}

/// The user's own traffic can be far more than a terminal shows, and has `trace` and the console.
fn built_in_traffic() -> Interest {
    let is_built_in =
        |labels: &Labels| labels.initiator.as_ref().is_some_and(|name| name.as_str() == INITIATOR);
    let wants = move |record: &Record| {
        record.event().is_some() || record.labels.as_deref().is_some_and(is_built_in)
    };
    Interest { wants: Box::new(wants), user_data: false }
}

async fn show(subscription: Subscription, banner: &[String]) -> Outcome {
    let mut shown = REMIND_EVERY_LINES;
    loop {
        if shown >= REMIND_EVERY_LINES {
            output::line("").and(banner.iter().try_for_each(output::line)).and(output::line(""))?;
            shown = 0;
        }
        let Some(batch) = subscription.next().await else { return Ok(()) };
        let mut lines = Vec::new();
        batch.iter().for_each(|record| Format::Text.write_line(record, &mut lines));
        shown += batch.len();
        output::raw(&lines)?;
    }
}
