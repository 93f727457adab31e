mod estate;

use std::time::Duration;

use futures_util::future::try_join_all;

use super::{Failure, Outcome, log, output};
use crate::daemon::stop_signal;
use crate::initiator::Workload;
use crate::trace::{Format, Interest, Labels, Record, Subscription};
use estate::{Estate, FREE_TARGET, SHOWN_HOST};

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

impl Demo {
    pub async fn run(self) -> Outcome {
        let stopped = stop_signal()?;
        let _log = log::start("error");
        let directory = tempfile::Builder::new().prefix("iscsi-switch-demo-").tempdir();
        let directory =
            directory.map_err(|error| format!("cannot make a temporary directory: {error}"))?;
        let estate = Estate::start(directory.path()).await?;
        let (switch, data_dir) = (&estate.switch.switch, directory.path().join(Estate::SWITCH));
        let portal = switch.portals[0].listen;
        let banner = [
            format!(
                "Seven hosts work through a switch at {portal}, to two arrays and over a trunk to a third."
            ),
            "One disk turns slow now and then. The lines here are of the quietest host.".to_owned(),
            format!("  Console:   {}", estate.switch.console_link()),
            format!("  Try:       iscsi://{portal}/{FREE_TARGET}/0"),
            format!("  Commands:  iscsi-switch top --data-dir {}", data_dir.display()),
            "Press Ctrl-C to stop; the disks are then deleted.".to_owned(),
        ];
        let mut hosts = estate.hosts()?;
        let outcome = tokio::select! {
            biased;
            () = stopped => Ok(()),
            () = tokio::time::sleep(self.duration.unwrap_or(Duration::MAX)) => Ok(()),
            outcome = show(switch.tracer.subscribe(built_in_traffic()).map_err(Failure::failed)?, &banner) => outcome,
            outcome = try_join_all(hosts.iter_mut().map(keep_working)) => outcome.map(drop),
            Err(failure) = estate.wear_a_disk() => Err(failure),
        };
        estate.stop().await?;
        let verified = output::size(hosts.iter().map(|host| host.verified_bytes).sum());
        outcome.and_then(|()| output::line(format_args!("{verified} were read back and verified.")))
    }
}

/// Like a real initiator, it logs in again after whatever the user has done to its session.
async fn keep_working(workload: &mut Workload) -> Outcome {
    loop {
        let Err(error) = workload.run().await;
        output::line(format_args!(
            "The host {} stopped, because {error}. It will log in again.",
            workload.initiator
        ))?;
        tokio::time::sleep(RECONNECT_PAUSE).await;
    }
}

/// Other traffic can be far more than a terminal shows, and has `trace` and the console.
fn built_in_traffic() -> Interest {
    let is_built_in =
        |labels: &Labels| labels.initiator.as_ref().is_some_and(|name| name.as_str() == SHOWN_HOST);
    let wants = move |record: &Record| {
        record.event().is_some_and(|event| event.name != "negotiated")
            || record.labels.as_deref().is_some_and(is_built_in)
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
