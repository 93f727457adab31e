//! Starts and stops one switch with its console, for `run` and `demo`.

mod error;
mod notify;
mod options;
pub mod service;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::sync::CancellationToken;

use crate::api::{self, Api};
use crate::archive::Archive;
use crate::data_dir::{AllowedPaths, DataDir, Lock};
use crate::intercept::{self, Interception};
use crate::net::socket::Reserved;
use crate::net::tls;
use crate::store::{Store, StoreError};
use crate::switch::{
    Accepts, Archiving, ChangeError, ChangeOptions, Listeners, LiveTable, Portal, Source, Switch,
    follow_shared_table, take_config, watch_disks, watch_health, watch_hops, watch_tap,
};
use crate::table::{Destination, Table, file};
use crate::trace::{Event, Severity};

use error::ReloadError;
pub use error::StartError;
pub use options::{CONSOLE_PORT, Options, local_address};

/// How long API requests under way get to finish at shutdown.
const API_STOP_TIME: Duration = Duration::from_secs(1);

/// A running switch with its portals, console and background tasks.
///
/// Call [`stop_signal`] first, so that a signal during start-up is not missed. [`Daemon::start`]
/// then locks the data directory, loads the table and opens the ports. [`Daemon::reload`] may
/// follow any number of times. End with [`Daemon::stop`], which closes the portals, delivers the
/// last trace records and flushes the disks; dropping the value does not. [`service::keep_running`]
/// makes the last two calls on signals.
pub struct Daemon {
    pub switch: Arc<Switch>,
    /// Its URL.
    pub console: String,
    pub token: String,
    pub listeners: Listeners,
    background_tasks: JoinSet<std::convert::Infallible>,
    archiving: Archiving,
    interception: Option<Interception>,
    stop_api: CancellationToken,
    api: JoinHandle<()>,
    api_state: Api,
    _lock: Lock,
}

fn cannot_listen(flag: &'static str, address: SocketAddr) -> impl FnOnce(io::Error) -> StartError {
    move |source| StartError::Listen { flag, address, source }
}

impl Daemon {
    /// What the options can get wrong fails before the table is touched. The portals open last, and only
    /// then are connections intercepted.
    pub async fn start(options: &Options, data_dir: &DataDir) -> Result<Self, StartError> {
        let config =
            options.config.as_deref().map(file::load).transpose().map_err(StartError::bad_input)?;
        let for_this_run = options.table_for_this_run()?;
        options.check_portals()?;
        let shared_store = options.shared_store()?;
        let chain = options
            .console_cert
            .as_deref()
            .map(tls::certificates)
            .transpose()
            .map_err(StartError::bad_input)?;
        let certificate = chain.as_ref().and_then(|chain| chain.first()).cloned();
        let tls = chain
            .zip(options.console_key.as_deref())
            .map(|(chain, key)| tls::serving(chain, key))
            .transpose()
            .map_err(StartError::bad_input)?;
        let lock = data_dir.lock()?;
        let tap = options.open_tap()?;
        let (plan, intercepting) = options.interception()?.unzip();
        let (portals, mut sockets) = reserve_portals(options, plan.as_ref())?;
        sockets.extend(intercepting.into_iter().flatten().map(|it| (it, Accepts::Intercepted)));
        let console = Reserved::bind(options.console, false)
            .map_err(cannot_listen("--console", options.console))?;
        raise_descriptor_limit();

        let trusted = config
            .iter()
            .map(|source| &source.table)
            .chain([&for_this_run])
            .flat_map(paths)
            .collect();
        let allowed_paths = AllowedPaths::new(data_dir.path(), &options.allow_dir, trusted)
            .map_err(StartError::bad_input)?;
        let token = data_dir.ensure_token()?;
        let database = data_dir.database()?;
        let in_database = |source| StartError::Database { path: database.clone(), source };
        let store = Store::open(&database).await.map_err(in_database)?;
        let table =
            LiveTable::load(store, shared_store, for_this_run, allowed_paths, options.allow_faults)
                .await
                .map_err(in_database)?;
        let settings = options.settings(data_dir.ensure_trunk_key()?);
        let archive = Archive::new(data_dir.archive(), options.archive_size);
        let switch = Switch::new(settings, portals, table, archive);
        // If a table is stored locally, the switch starts from it while the shared database is
        // away.
        match switch.catch_up().await {
            Err(ChangeError::Store(error))
                if switch.table.snapshot().revision == 0 || matches!(error, StoreError::Newer) =>
            {
                return Err(StartError::SharedDatabase(error));
            }
            _ => {}
        }
        let managed_by = options.config.as_ref().map(|path| path.display().to_string());
        let change = ChangeOptions {
            reason: format!("--config {}", managed_by.as_deref().unwrap_or_default()),
            source: Source::ConfigFile,
            ..ChangeOptions::default()
        };
        // The change is made even without --config, because making it opens the table's disks.
        let given = config.as_ref().and_then(|source| {
            let meant = source.replacing(&switch.table.snapshot().stored);
            meant.inspect_err(|why| tracing::warn!("{why}; the stored table stays")).ok().cloned()
        });
        let is_shared = switch.table.shared_store.is_some();
        let edit = move |only_disks| {
            let given = given.clone();
            move |table: &mut Table| {
                given
                    .into_iter()
                    .for_each(|given| take_config(table, given, is_shared, only_disks));
                Ok(())
            }
        };
        let reason = change.reason.clone();
        let applied = match switch.change_table(change.clone(), edit(false)).await {
            Err(ChangeError::Store(error) | ChangeError::Unconfirmed(error)) if is_shared => {
                tracing::warn!(
                    "--database: {error}; only the targets of --config apply until SIGHUP"
                );
                switch.change_table(change, edit(true)).await
            }
            outcome => outcome,
        };
        let applied = applied.map_err(|error| match (error, &config) {
            (ChangeError::Invalid(invalid), Some(source)) => {
                StartError::bad_input(source.blame(invalid))
            }
            (other, _) => StartError::Table(other),
        })?;

        if let Some(detail) = applied.described() {
            api::audit(&switch, "run", "the command line", &reason, detail).await;
        }

        let archiving = Archiving::start(switch.clone()).await.map_err(StartError::Workers)?;
        let listen = |flag, socket: Reserved| {
            let failed = cannot_listen(flag, socket.address);
            socket.listen().map_err(failed)
        };
        let sockets = sockets
            .into_iter()
            .map(|(socket, accepts)| Ok((listen("--listen", socket)?, accepts)))
            .collect::<Result<_, StartError>>()?;
        let (address, console) = (reachable(console.address), listen("--console", console)?);
        let interception = plan
            .map(|plan| plan.install(switch.tracer.clone(), switch.intercept_trouble.clone()))
            .transpose()?;
        // A full disk must not keep the portals shut.
        if let Err(why) = data_dir.write_console(address, certificate.as_deref()) {
            tracing::warn!("{why}; commands need --url");
        }
        let listeners = Listeners::start(switch.clone(), sockets).map_err(StartError::Workers)?;
        let settings = api::Settings {
            token: token.clone(),
            managed_by,
            names: options.console_name.clone(),
            tls: tls.map(Arc::new),
        };
        let scheme = if settings.tls.is_some() { "https" } else { "http" };
        if settings.tls.is_none() && !options.console.ip().is_loopback() {
            let message = "the console is open to the network without HTTPS, so its tokens can be read on the way; give --console-cert and --console-key";
            switch.tracer.tell(None, Event::new("console", Severity::Warning, message));
        }
        let api = Api::new(switch.clone(), settings).await.map_err(in_database)?;
        let stop_api = CancellationToken::new();
        let serving = api::serve(api.clone(), console, stop_api.clone());
        let mut background_tasks = JoinSet::new();
        background_tasks.spawn(watch_hops(switch.next_hops.clone()).map_err(StartError::Workers)?);
        if let Some(tap) = tap {
            background_tasks.spawn(watch_tap(switch.clone(), tap).map_err(StartError::Workers)?);
        }
        background_tasks.spawn(watch_disks(switch.clone()));
        background_tasks.spawn(watch_health(switch.clone()).map_err(StartError::Workers)?);
        background_tasks.spawn(follow_shared_table(switch.clone()));
        Ok(Self {
            background_tasks,
            archiving,
            interception,
            switch,
            console: format!("{scheme}://{address}"),
            token,
            listeners,
            stop_api,
            api: tokio::spawn(serving),
            api_state: api,
            _lock: lock,
        })
    }

    /// Applies `--config` again. A file that is wrong leaves the table as it is.
    pub async fn reload(&self, config: &Path) -> Result<(), ReloadError> {
        let source = file::load(config)?;
        let trusted = &self.switch.table.storage.allowed_paths.trusted;
        let new: Vec<_> =
            paths(&source.table).filter(|path| !trusted.lock().contains(path)).collect();
        trusted.lock().extend(new);
        let reason = format!("--config {}", config.display());
        let given = source.replacing(&self.switch.table.snapshot().stored)?.clone();
        let is_shared = self.switch.table.shared_store.is_some();
        let edit = move |table: &mut Table| {
            take_config(table, given, is_shared, false);
            Ok(())
        };
        let change = ChangeOptions {
            reason: reason.clone(),
            source: Source::ConfigFile,
            ..ChangeOptions::default()
        };
        let applied = self.switch.change_table(change, edit).await;
        let applied = applied.map_err(|error| match error {
            ChangeError::Invalid(invalid) => ReloadError::File(source.blame(invalid)),
            other => ReloadError::Table(other),
        })?;
        match applied.described() {
            Some(detail) => api::audit(&self.switch, "run", "SIGHUP", &reason, detail).await,
            None => tracing::info!("SIGHUP: the table equals the file already"),
        }
        Ok(())
    }

    /// The link that signs in to the console. It holds the token, so it must not be logged.
    pub fn console_link(&self) -> String {
        format!("{}/#token={}", self.console, self.token)
    }

    /// Fails if a disk may have lost writes.
    pub async fn stop(self) -> Result<(), String> {
        drop(self.background_tasks);
        // The console outlasts the sessions, to tell whoever asks that the switch is stopping.
        self.api_state.probes.note_stopping();
        self.listeners.stop().await;
        // Only now may hosts reach their arrays directly, since no write of theirs is left with us.
        drop(self.interception);
        self.stop_api.cancel();
        self.switch.tracer.finish();
        let _ = tokio::time::timeout(API_STOP_TIME, self.api).await;
        self.switch.record_load();
        let (unflushed, ()) = tokio::join!(self.switch.close_table(), self.archiving.stop());
        match &unflushed[..] {
            [] => Ok(()),
            disks => Err(format!(
                "the last flush failed, so written data may be lost: {}",
                disks.join(", ")
            )),
        }
    }
}

/// Resolves at SIGTERM or Ctrl-C, which are caught from this call on.
pub fn stop_signal() -> Result<impl Future<Output = ()>, StartError> {
    let catch = |kind| signal(kind).map_err(StartError::Signals);
    let (mut terminate, mut interrupt) =
        (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    // With SIGXFSZ caught, a write past the file size limit fails instead of ending the process.
    drop(catch(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

fn paths(table: &Table) -> impl Iterator<Item = PathBuf> {
    let logs = table.sinks.iter().filter_map(|sink| {
        if let Destination::File(path) = &sink.url { Some(path.clone()) } else { None }
    });
    table
        .targets
        .iter()
        .flat_map(|target| &target.luns)
        .flat_map(|lun| lun.path.iter().chain(&lun.base).cloned())
        .chain(logs)
}

type Sockets = Vec<(Reserved, Accepts)>;

fn reserve_portals(
    options: &Options,
    interception: Option<&intercept::Plan>,
) -> Result<(Vec<Portal>, Sockets), StartError> {
    let (mut portals, mut sockets) = (Vec::new(), Vec::new());
    for (index, mut listen) in options.listen.iter().copied().enumerate() {
        let ipv6_only =
            options.listen.iter().any(|other| other.is_ipv4() && other.port() == listen.port());
        if !interception.is_some_and(|plan| plan.takes_port(listen.port())) {
            let socket =
                Reserved::bind(listen, ipv6_only).map_err(cannot_listen("--listen", listen))?;
            listen = socket.address;
            sockets.push((socket, Accepts::OfPortal));
        }
        let advertise = options.advertise.get(index).or(options.advertise.first()).cloned();
        portals.push(Portal { listen, dual_stack: listen.is_ipv6() && !ipv6_only, advertise });
    }
    Ok((portals, sockets))
}

/// A wildcard address as something to connect to.
pub fn reachable(address: SocketAddr) -> SocketAddr {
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
