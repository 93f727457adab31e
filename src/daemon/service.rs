//! Keeps a started switch running: signals, systemd's notifications, and the warnings at start.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use tokio::signal::unix::Signal;

use super::{Daemon, notify};
use crate::switch::Switch;
use crate::table::consequences;
use crate::trace::{Event, Severity};

fn warn(switch: &Switch, name: &'static str, message: String) {
    switch.tracer.tell(None, Event::new(name, Severity::Warning, message));
}

fn warn_of_exposure(switch: &Switch, config: Option<&Path>) {
    let table = switch.table.snapshot();
    if let Some(message) = consequences::open_entries(&table)
        && switch.is_on_network()
    {
        warn(switch, "open", message);
    }
    let has_entries = !table.routes().is_empty() || !table.targets().is_empty();
    if let Some(message) = switch.settings.caution_of_moves().filter(|_| has_entries) {
        warn(switch, "intercept", message);
    }
    let is_readable =
        |path: &&Path| path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0);
    if let Some(path) =
        config.filter(is_readable).filter(|_| table.stored != table.stored.without_secrets())
    {
        warn(
            switch,
            "open",
            format!(
                "every user may read {}; if the table's secrets are in it, give it mode 0600, or \
                 0640 and the switch's group",
                path.display()
            ),
        );
    }
}

/// Returns once the switch has stopped, with what [`Daemon::stop`] returns.
pub async fn keep_running(
    daemon: Daemon,
    config: Option<&Path>,
    stopped: impl Future<Output = ()>,
    mut hangups: Signal,
) -> Result<(), String> {
    warn_of_exposure(&daemon.switch, config);
    let feed_watchdog = async {
        notify::ready().await;
        let period = notify::watchdog_limit().map_or(Duration::MAX, |limit| limit / 3);
        loop {
            tokio::time::sleep(period).await;
            daemon.listeners.heartbeat().await;
            notify::alive().await;
        }
    };
    let reload = async {
        while hangups.recv().await.is_some() {
            match config {
                None => tracing::info!("SIGHUP: there is no --config to apply again"),
                Some(path) => match daemon.reload(path).await {
                    Ok(()) => warn_of_exposure(&daemon.switch, config),
                    Err(why) => {
                        warn(&daemon.switch, "table", format!("SIGHUP: {why}; the old table stays"))
                    }
                },
            }
        }
    };
    tokio::select! {
        () = feed_watchdog => {}
        () = reload => {}
        () = stopped => {}
    }
    tracing::info!("shutting down");
    notify::stopping(daemon.stop()).await
}
