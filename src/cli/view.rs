use std::net::SocketAddr;
use std::path::PathBuf;

use super::{Failure, Outcome, captures, output};
use crate::api::Viewed;
use crate::daemon::{CONSOLE_PORT, StartError, local_address, reachable, stop_signal};
use crate::diagnosis::RecordStore;
use crate::net::socket::Reserved;

/// The arguments of `view`.
#[derive(clap::Args)]
pub struct View {
    /// A pcap or pcapng file, also as gzip, zstd or zip; several are merged by time; - is standard input
    #[arg(required = true)]
    capture: Vec<PathBuf>,
    /// The address of the console [default: a free port on 127.0.0.1]
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", hide_default_value = true, value_parser = |s: &str| local_address(s, CONSOLE_PORT))]
    console: SocketAddr,
}

fn no_room(error: std::io::Error) -> Failure {
    let place = std::env::temp_dir();
    Failure::Failed(format!(
        "cannot keep the records in {}: {error}; set TMPDIR to a place with room",
        place.display()
    ))
}

impl View {
    pub async fn run(self) -> Outcome {
        let cannot_listen =
            |source| StartError::Listen { flag: "--console", address: self.console, source };
        let port = Reserved::bind(self.console, false).map_err(cannot_listen)?;
        let (address, listener) = (reachable(port.address), port.listen().map_err(cannot_listen)?);
        let (mut store, mut stored) = (RecordStore::new().map_err(no_room)?, Ok(()));
        let diagnosis = captures::diagnose(&self.capture, |record| {
            stored = std::mem::replace(&mut stored, Ok(())).and_then(|()| store.add(record));
            stored.is_ok()
        })?;
        stored.and_then(|()| store.flush()).map_err(no_room)?;

        let stopped = stop_signal()?;
        if !self.console.ip().is_loopback() {
            output::remark(
                "warning: the console is open to the network without HTTPS; an SSH tunnel is safer",
            );
        }
        let token = hex::encode(rand::random::<[u8; 32]>());
        eprintln!("Read {} packets. Open this link; Ctrl-C ends the console.", diagnosis.packets);
        output::line(format_args!("http://{address}/#token={token}"))?;
        let names = self.capture.iter().map(|path| path.display().to_string()).collect();
        tokio::select! {
            () = Viewed::new(names, diagnosis, store).serve(token, listener) => {}
            () = stopped => {}
        }
        Ok(())
    }
}
