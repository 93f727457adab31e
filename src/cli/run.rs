use std::io::{self, IsTerminal};

use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction};
use tokio::signal::unix::{SignalKind, signal};

use super::{Outcome, log, output};
use crate::daemon::{Daemon, Options, service, stop_signal};
use crate::data_dir::DataDir;
use crate::printable::Printable;

/// Lets `ISCSI_SWITCH_LOGIN_TIMEOUT` stand for `--login-timeout`, and so on, with commas in a list.
pub fn also_from_environment(option: Arg) -> Arg {
    let variable = format!("ISCSI_SWITCH_{}", option.get_id().as_str().to_uppercase());
    let option = option.env(variable).hide_env_values(true);
    match option.get_action() {
        ArgAction::SetTrue => option.value_parser(BoolishValueParser::new()),
        ArgAction::Append => option.value_delimiter(','),
        _ => option,
    }
}

pub async fn run(options: Options, data_dir: DataDir) -> Outcome {
    if options.dry_run {
        let plan = options.interception()?.map(|(plan, _)| plan.commands());
        return plan.into_iter().flatten().try_for_each(output::line);
    }
    let stopped = stop_signal()?;
    let hangups =
        signal(SignalKind::hangup()).map_err(|error| format!("cannot handle signals: {error}"))?;
    let _log = log::start("info");
    let daemon = Daemon::start(&options, &data_dir).await?;
    announce(&daemon, &data_dir);
    service::keep_running(daemon, options.config.as_deref(), stopped, hangups).await?;
    Ok(())
}

fn announce(daemon: &Daemon, data_dir: &DataDir) {
    for portal in &daemon.switch.portals {
        tracing::info!("listening for initiators on {}", portal.listen);
    }
    let settings = &daemon.switch.settings;
    for interface in &settings.intercepts {
        let otherwise = if settings.fails_closed { "are blocked" } else { "pass directly" };
        tracing::info!(
            "intercepting new connections on {interface}; without the switch they {otherwise}"
        );
    }
    let taps = daemon.switch.tapping.lock().interfaces.clone();
    taps.iter().for_each(|tap| tracing::info!("watching the traffic on {}", tap.interface));
    tracing::info!(
        "console on {}/, data in {}",
        daemon.console,
        Printable(data_dir.path().display())
    );
    if data_dir.belongs_to_another_user() {
        tracing::warn!(
            "the data directory belongs to another user, who cannot open the disks that are made now; \
             before the service runs again: chown -R --reference={0} {0}",
            Printable(data_dir.path().display())
        );
    }
    let table = daemon.switch.table.snapshot();
    let needs_table = settings.intercepts.is_empty() && taps.is_empty();
    if needs_table && table.routes().is_empty() && table.targets().is_empty() {
        tracing::info!(
            "the table is empty, so every login is refused; try `iscsi-switch route add` or `target add`"
        );
    }
    // A pipe or a file may be a log, and the token never goes into one.
    if io::stdout().is_terminal() {
        let _ = output::line(format_args!("Console: {}", daemon.console_link()));
    } else {
        tracing::info!("`iscsi-switch console` prints the link that signs in");
    }
}
