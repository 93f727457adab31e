//! The daemon's own log, on standard error.

use std::io::{self, IsTerminal};
use std::time::Duration;

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

/// Lines that may wait for a slow reader. More are dropped, so that logging never holds up I/O.
const QUEUE_LINES: usize = 8192;
const LOSS_CHECK: Duration = Duration::from_secs(5);

/// Dropping the guard writes what is still queued.
pub fn start(default_level: &str) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(QUEUE_LINES).finish(io::stderr());
    let dropped = writer.error_counter();
    let filter = EnvFilter::try_from_env("ISCSI_SWITCH_LOG")
        .unwrap_or_else(|_| EnvFilter::new(format!("warn,iscsi_switch={default_level}")));
    // sqlx would quote a mistyped parameter of --database, which may be the password.
    let filter =
        "sqlx_postgres::options=off".parse().into_iter().fold(filter, EnvFilter::add_directive);
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(writer)
        .init();
    tokio::spawn(async move {
        let mut reported = 0;
        loop {
            tokio::time::sleep(LOSS_CHECK).await;
            let total = dropped.dropped_lines();
            if total > reported {
                tracing::warn!(
                    "{} log lines were dropped because the log is read too slowly",
                    total - reported
                );
                reported = total;
            }
        }
    });
    guard
}
