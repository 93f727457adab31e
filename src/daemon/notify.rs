//! Tells a service manager such as systemd how the switch is doing, as sd_notify(3) describes.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

pub async fn ready() {
    notify("READY=1").await;
}

pub async fn alive() {
    notify("WATCHDOG=1").await;
}

/// Announces the stop while `stop` runs, so that a manager that does not read cannot delay it.
pub async fn stopping<T>(stop: impl Future<Output = T>) -> T {
    let announce = async {
        notify("STOPPING=1").await;
        std::future::pending().await
    };
    tokio::select! {
        biased;
        never = announce => never,
        outcome = stop => outcome,
    }
}

/// How long the manager waits for [`alive`], if it watches this process.
pub fn watchdog_limit() -> Option<Duration> {
    let number = |name| env::var(name).ok()?.parse::<u64>().ok();
    let is_ours = number("WATCHDOG_PID").is_none_or(|id| id == u64::from(std::process::id()));
    number("WATCHDOG_USEC").filter(|micros| is_ours && *micros > 0).map(Duration::from_micros)
}

async fn notify(state: &str) {
    let Some(name) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    if let Err(error) = send(&name, format!("{state}\n").as_bytes()).await {
        tracing::warn!("cannot send {state} to NOTIFY_SOCKET {name:?}: {error}");
    }
}

/// Waits for room in a full socket, without blocking the thread. Each message has a connection of
/// its own, since a manager that restarts may bind its socket anew.
async fn send(name: &OsStr, message: &[u8]) -> io::Result<()> {
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.connect_addr(&address)?;
    // Tokio would yield before its first try, and the switch might stop meanwhile.
    match socket.send(message) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            tokio::net::UnixDatagram::from_std(socket)?.send(message).await.map(drop)
        }
        sent => sent.map(drop),
    }
}
