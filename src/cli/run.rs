use std::io::{self, IsTerminal};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::{Failure, Outcome, log, output};
use crate::api::{self, Api};
use crate::data_dir::DataDir;
use crate::net::socket::Reserved;
use crate::net::{Host, HostPort, ISCSI_PORT};
use crate::printable::Printable;
use crate::switch::{Advertise, Keeper, Listeners, Portal, Settings, Switch, Terms};
use crate::table::{EntryName, Route, Store, Table, file};

const CONSOLE_PORT: u16 = 8326;
/// How long API requests under way get to finish at shutdown.
const API_STOP_TIME: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Run {
    /// An address to accept initiators on; repeat it for more portals
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3260", value_parser = |s: &str| local_address(s, ISCSI_PORT))]
    listen: Vec<SocketAddr>,
    /// The address that discovery hands out, as behind NAT: one for all portals, or one for each --listen
    #[arg(long, value_name = "HOST[:PORT]")]
    advertise: Vec<Advertise>,
    /// The address of the console and the API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8326", value_parser = |s: &str| local_address(s, CONSOLE_PORT))]
    console: SocketAddr,
    /// Make the table equal to this file at start
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Relay to this target whatever no route matches, for this run only
    #[arg(long, value_name = "HOST[:PORT]")]
    upstream: Option<HostPort>,
    /// How long an initiator may take to log in
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = timeout)]
    login_timeout: Duration,
    /// How long a peer may stay unreachable before its connection is given up
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    dead_peer_timeout: Duration,
    /// The most initiator connections at once
    #[arg(long, value_name = "N", default_value_t = 8192)]
    max_connections: usize,
}

fn local_address(text: &str, default_port: u16) -> Result<SocketAddr, String> {
    let (host, port) = Host::with_optional_port(text)?;
    let port = port.unwrap_or(default_port);
    match host {
        Host::Ip(ip) => Ok(SocketAddr::new(ip, port)),
        Host::Name(name) => {
            let addresses =
                (name.as_str(), port).to_socket_addrs().map_err(|error| error.to_string())?;
            addresses
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or_else(|| format!("{name} has no address"))
        }
    }
}

fn timeout(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let allowed = Duration::from_millis(100)..=Duration::from_secs(3600);
    allowed.contains(&time).then_some(time).ok_or_else(|| "give a time from 100ms to 1h".to_owned())
}

fn cannot_listen(flag: &str, address: SocketAddr) -> impl FnOnce(io::Error) -> String {
    let advice = format!("; stop what uses the port, or choose another with {flag}");
    move |error| {
        let advice = if error.kind() == io::ErrorKind::AddrInUse { &advice } else { "" };
        format!("cannot listen on {address}: {error}{advice}")
    }
}

impl Run {
    /// Everything that can fail comes before the table is touched, and the portals open last.
    pub async fn run(self, data_dir: DataDir) -> Outcome {
        let config =
            self.config.as_deref().map(file::load).transpose().map_err(Failure::BadInput)?;
        let for_this_run = self.table_for_this_run()?;
        self.check_portals()?;
        let _lock = data_dir.lock()?;
        let (portals, sockets) = self.reserve_portals()?;
        let console = Reserved::bind(self.console, false)
            .map_err(cannot_listen("--console", self.console))?;
        let no_signal = |error| format!("cannot handle signals: {error}");
        let mut terminate = signal(SignalKind::terminate()).map_err(no_signal)?;
        let mut interrupt = signal(SignalKind::interrupt()).map_err(no_signal)?;
        let _log = log::start("info");
        raise_descriptor_limit();

        let token = data_dir.ensure_token()?;
        let database = data_dir.database()?;
        let in_database = |error| format!("{}: {error}", database.display());
        let store = Store::open(&database).await.map_err(in_database)?;
        let table = Keeper::load(store, for_this_run).await.map_err(in_database)?;
        let Self { login_timeout, dead_peer_timeout, max_connections, .. } = self;
        let switch = Switch::new(
            Settings { login_timeout, dead_peer_timeout, max_connections },
            portals,
            table,
        );
        let managed_by = self.config.as_ref().map(|path| path.display().to_string());
        if let Some((table, path)) = config.zip(managed_by.as_ref()) {
            let terms = Terms { reason: format!("--config {path}"), ..Terms::default() };
            switch.replace_table(terms, table).await.map_err(|error| error.to_string())?;
        }

        let listen = |flag, socket: Reserved| {
            let failed = cannot_listen(flag, socket.address);
            socket.listen().map_err(failed)
        };
        let sockets = sockets
            .into_iter()
            .map(|socket| listen("--listen", socket))
            .collect::<Result<_, _>>()?;
        let console_address = reachable(console.address);
        let console = listen("--console", console)?;
        data_dir.write_console(console_address)?;
        let listeners = Listeners::start(switch.clone(), sockets)
            .map_err(|error| format!("cannot start: {error}"))?;
        let api = Api {
            switch: switch.clone(),
            token: token.as_str().into(),
            managed_by: managed_by.map(Into::into),
        };
        let (stop_api, api_stopped) = tokio::sync::oneshot::channel::<()>();
        let serving = axum::serve(console, api::router(api))
            .with_graceful_shutdown(async { drop(api_stopped.await) });
        let serving = tokio::spawn(serving.into_future());
        announce(&switch, &data_dir, console_address, &token);

        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("shutting down");
        drop(stop_api);
        listeners.stop().await;
        switch.tracer.finish();
        let _ = tokio::time::timeout(API_STOP_TIME, serving).await;
        switch.table.store.close().await;
        Ok(())
    }

    fn table_for_this_run(&self) -> Result<Table, Failure> {
        let catch_all = |address: HostPort| {
            Route::catch_all(EntryName::of_flag("upstream"), vec![address.into()])
        };
        let table = Table { routes: self.upstream.clone().map(catch_all).into_iter().collect() };
        table
            .validate()
            .map_err(|invalid| Failure::BadInput(format!("--upstream: {}", invalid.message)))?;
        Ok(table)
    }

    fn check_portals(&self) -> Outcome {
        if self.advertise.len() > 1 && self.advertise.len() != self.listen.len() {
            return Err(Failure::BadInput(
                "give one --advertise, or one for each --listen".to_owned(),
            ));
        }
        // Sockets that are bound but not listening do not conflict, so the kernel would say this too late.
        let all: Vec<_> = self
            .listen
            .iter()
            .chain([&self.console])
            .filter(|address| address.port() != 0)
            .collect();
        for (index, one) in all.iter().enumerate() {
            let overlaps = |other: &&&SocketAddr| {
                let has_own_ipv4 = self
                    .listen
                    .iter()
                    .any(|portal| portal.is_ipv4() && portal.port() == one.port());
                let covers = |wide: &SocketAddr, narrow: &SocketAddr| {
                    let dual_stack = wide.is_ipv6() && (!has_own_ipv4 || *wide == self.console);
                    wide.ip().is_unspecified() && (wide.is_ipv4() == narrow.is_ipv4() || dual_stack)
                };
                one.port() == other.port()
                    && (one.ip() == other.ip() || covers(one, other) || covers(other, one))
            };
            if let Some(other) = all[..index].iter().find(overlaps) {
                return Err(Failure::BadInput(format!(
                    "cannot listen on both {other} and {one}: they overlap"
                )));
            }
        }
        Ok(())
    }

    fn reserve_portals(&self) -> Result<(Vec<Portal>, Vec<Reserved>), String> {
        let reserve = |(index, address): (usize, &SocketAddr)| {
            let ipv6_only =
                self.listen.iter().any(|other| other.is_ipv4() && other.port() == address.port());
            let socket =
                Reserved::bind(*address, ipv6_only).map_err(cannot_listen("--listen", *address))?;
            let advertise = self.advertise.get(index).or(self.advertise.first()).cloned();
            Ok((
                Portal {
                    listen: socket.address,
                    dual_stack: address.is_ipv6() && !ipv6_only,
                    advertise,
                },
                socket,
            ))
        };
        self.listen.iter().enumerate().map(reserve).collect()
    }
}

/// A wildcard address as something to connect to.
fn reachable(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}

/// A relayed connection takes two descriptors, and the usual soft limit is 1,024.
fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

fn announce(switch: &Switch, data_dir: &DataDir, console: SocketAddr, token: &str) {
    for portal in &switch.portals {
        tracing::info!("listening for initiators on {}", portal.listen);
    }
    tracing::info!(
        "console on http://{console}/, data in {}",
        Printable(data_dir.path().display())
    );
    if switch.table.snapshot().routes().is_empty() {
        tracing::info!(
            "the table is empty, so every login is refused; try `iscsi-switch route add --help`"
        );
    }
    // A pipe or a file may be a log, and the token never goes into one.
    if io::stdout().is_terminal() {
        let _ = output::line(format_args!("Console: http://{console}/#token={token}"));
    }
}
