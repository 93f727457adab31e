//! The options of `run`.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use clap::builder::ArgPredicate;

use super::error::StartError;
use crate::capture::tap::Tap;
use crate::intercept;
use crate::net::socket::Reserved;
use crate::net::trunk::TrunkKey;
use crate::net::{Host, HostPort, ISCSI_PORT, InterfaceName};
use crate::parse_error::ParseError;
use crate::size::Size;
use crate::store::SharedStore;
use crate::switch::{Advertise, Settings};
use crate::table::{AddressPattern, Destination, EntryName, Route, Sink, Table};

pub const CONSOLE_PORT: u16 = 8326;
const MAX_ISCSI_PORTS: usize = 16;
const MIN_ARCHIVE: u64 = 1 << 20;

/// What `run` was given on its command line or in its environment.
#[derive(Parser)]
#[command(about = None, long_about = None)]
pub struct Options {
    /// An address to accept initiators on; repeat it for more portals. --tap alone opens none
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3260", default_value_if("tap", ArgPredicate::IsPresent, None), value_parser = |s: &str| local_address(s, ISCSI_PORT))]
    pub listen: Vec<SocketAddr>,
    /// Take over the iSCSI connections that cross this router or bridge there; repeat it for more
    #[arg(long, value_name = "INTERFACE")]
    pub intercept: Vec<InterfaceName>,
    /// Block those connections while the switch is not running, so that none avoids its rules
    #[arg(long)]
    fail_closed: bool,
    /// Print the firewall and routing rules of --intercept, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Watch the iSCSI traffic on this mirror port or interface, and send nothing; repeat it for more
    #[arg(long, value_name = "INTERFACE")]
    tap: Vec<InterfaceName>,
    /// The TCP port to intercept or tap; repeat it for more
    #[arg(long, value_name = "PORT", default_value = "3260")]
    iscsi_port: Vec<NonZero<u16>>,
    /// The address that discovery hands out, as behind NAT: one for all portals, or one for each --listen
    #[arg(long, value_name = "HOST[:PORT]")]
    pub advertise: Vec<Advertise>,
    /// The address of the console and the API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8326", value_parser = |s: &str| local_address(s, CONSOLE_PORT))]
    pub console: SocketAddr,
    /// A host name by which the console is reached; repeat it for more
    #[arg(long, value_name = "NAME")]
    pub console_name: Vec<String>,
    /// Serve the console over HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "console_key")]
    pub console_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "console_cert")]
    pub console_key: Option<PathBuf>,
    /// What other switches and consoles call this one [default: the host name]
    #[arg(long)]
    name: Option<EntryName>,
    /// A load balancer, which must start each connection with a PROXY header; repeat it for more
    #[arg(long, value_name = "CIDR")]
    trusted_proxy: Vec<AddressPattern>,
    /// Share routes, rules, sinks, trunks and peers with other switches through PostgreSQL
    #[arg(long, value_name = "postgres://…")]
    database: Option<String>,
    /// Make the table equal to this file at start
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// A further directory in which the API may use images, devices and trace files; repeat it for more
    #[arg(long, value_name = "DIR")]
    pub allow_dir: Vec<PathBuf>,
    /// Relay to this target whatever no route matches, for this run only
    #[arg(long, value_name = "HOST[:PORT]")]
    upstream: Option<HostPort>,
    /// Ship every PDU, event and finding there, for this run only: udp://, tcp://, tls:// or unix://
    #[arg(long, value_name = "URL")]
    syslog: Option<Destination>,
    /// Let rules delay, fail and corrupt traffic
    #[arg(long)]
    pub allow_faults: bool,
    /// How long a command may go unanswered before that is a finding
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = timeout)]
    unanswered_after: Duration,
    /// How long reads and writes may take before any LUN counts as slow
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = timeout)]
    slow_after: Duration,
    /// How far back health looks
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = timeout)]
    health_window: Duration,
    /// The most that archive.db may take for findings, ended sessions and a week of load; 0 keeps none
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = archive_size)]
    pub archive_size: u64,
    /// How long an initiator may take to log in
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = timeout)]
    login_timeout: Duration,
    /// How long a peer may acknowledge nothing before its connection is given up
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    dead_peer_timeout: Duration,
    /// How soon a cut path to a next hop is noticed
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = timeout)]
    path_timeout: Duration,
    /// Never ping or probe next hops; a session then leaves a cut path only after --dead-peer-timeout
    #[arg(long)]
    no_probes: bool,
    /// The most initiator connections at once
    #[arg(long, value_name = "N", default_value_t = 8192)]
    max_connections: usize,
    /// The most from one address
    #[arg(long, value_name = "N", default_value_t = 4096)]
    max_connections_per_address: usize,
    /// The most memory that the accelerated writes of other switches may take here, up to 3GiB
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = accelerate_memory)]
    accelerate_memory: u32,
    /// How long commands in flight and logouts may hold up a stop
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = timeout)]
    stop_timeout: Duration,
}

/// An address of this machine, as `--listen` and `--console` take it.
pub fn local_address(text: &str, default_port: u16) -> Result<SocketAddr, ParseError> {
    if let Ok(port) = text.trim().parse::<NonZero<u16>>() {
        return Err(ParseError::new(format!(
            "write 127.0.0.1:{port}, or 0.0.0.0:{port} for the network"
        )));
    }
    let (host, port) = Host::with_optional_port(text)?;
    let port = port.unwrap_or(default_port);
    match host {
        Host::Ip(ip) => Ok(SocketAddr::new(ip, port)),
        Host::Name(name) => {
            let addresses = (name.as_str(), port)
                .to_socket_addrs()
                .map_err(|error| ParseError::new(error.to_string()))?;
            addresses
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or_else(|| ParseError::new(format!("{name} has no address")))
        }
    }
}

fn timeout(text: &str) -> Result<Duration, ParseError> {
    let time =
        humantime::parse_duration(text).map_err(|error| ParseError::new(error.to_string()))?;
    let allowed = Duration::from_millis(100)..=Duration::from_secs(3600);
    allowed
        .contains(&time)
        .then_some(time)
        .ok_or_else(|| ParseError::new("give a time from 100ms to 1h"))
}

fn archive_size(text: &str) -> Result<u64, ParseError> {
    match text.parse()? {
        Size(1..MIN_ARCHIVE) => Err(ParseError::new("give 1MiB or more, or 0 for no archive")),
        Size(bytes) => Ok(bytes),
    }
}

fn accelerate_memory(text: &str) -> Result<u32, ParseError> {
    let Size(bytes) = text.parse()?;
    let is_allowed = |bytes: &u32| *bytes == 0 || (1 << 20..=3 << 30).contains(bytes);
    let allowed = u32::try_from(bytes).ok().filter(is_allowed);
    allowed.ok_or_else(|| ParseError::new("give 1MiB to 3GiB, or 0 to hold no writes"))
}

impl Options {
    /// The defaults, on free loopback ports.
    pub fn for_demo(name: &str, config: PathBuf) -> Self {
        let free = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        Self {
            listen: vec![free],
            console: free,
            config: Some(config),
            allow_faults: true,
            name: name.parse().ok(),
            ..Self::parse_from(["run"])
        }
    }

    pub fn settings(&self, trunk_key: TrunkKey) -> Settings {
        let host_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        Settings {
            name: self.name.as_ref().map_or_else(host_name, ToString::to_string),
            config: self.config.clone(),
            trunk_key,
            trusted_proxies: self.trusted_proxy.clone(),
            intercepts: self.intercept.iter().map(ToString::to_string).collect(),
            fails_closed: self.fail_closed,
            path_timeout: self.path_timeout,
            probes: !self.no_probes,
            login_timeout: self.login_timeout,
            dead_peer_timeout: self.dead_peer_timeout,
            max_connections: self.max_connections,
            max_per_address: self.max_connections_per_address,
            accelerate_memory: self.accelerate_memory,
            stop_timeout: self.stop_timeout,
            unanswered_after: self.unanswered_after,
            slow_after: self.slow_after,
            health_window: self.health_window,
        }
    }

    pub fn iscsi_ports(&self) -> Result<Vec<u16>, StartError> {
        let ports: BTreeSet<_> = self.iscsi_port.iter().map(|port| port.get()).collect();
        let too_many =
            || StartError::BadInput(format!("--iscsi-port: give at most {MAX_ISCSI_PORTS}"));
        (ports.len() <= MAX_ISCSI_PORTS).then(|| ports.into_iter().collect()).ok_or_else(too_many)
    }

    /// None without `--tap`.
    pub fn open_tap(&self) -> Result<Option<Tap>, StartError> {
        let ports = self.iscsi_ports()?;
        if ports != [ISCSI_PORT] && self.tap.is_empty() && self.intercept.is_empty() {
            let message =
                "--iscsi-port needs --tap or --intercept; a portal's port goes in --listen";
            return Err(StartError::BadInput(message.to_owned()));
        }
        Ok((!self.tap.is_empty()).then(|| Tap::open(&self.tap, ports)).transpose()?)
    }

    /// None without `--intercept`.
    pub fn interception(&self) -> Result<Option<(intercept::Plan, Vec<Reserved>)>, StartError> {
        if self.intercept.is_empty() {
            let flags = [("--dry-run", self.dry_run), ("--fail-closed", self.fail_closed)];
            return match flags.iter().find(|(_, is_given)| *is_given) {
                Some((flag, _)) => {
                    Err(StartError::BadInput(format!("{flag} needs --intercept INTERFACE")))
                }
                None => Ok(None),
            };
        }
        let ports = self.iscsi_ports()?;
        Ok(Some(intercept::Plan::new(&self.intercept, &ports, self.fail_closed, self.dry_run)?))
    }

    /// The URL may hold a password, so no message quotes it.
    pub fn shared_store(&self) -> Result<Option<SharedStore>, StartError> {
        match self.database.as_deref().map(str::trim) {
            None => Ok(None),
            Some(url) if url.starts_with("postgres://") || url.starts_with("postgresql://") => {
                Ok(Some(SharedStore::new(url.to_owned())))
            }
            Some(_) => Err(StartError::BadInput(
                "--database: give a URL such as postgres://USER@HOST/DATABASE".to_owned(),
            )),
        }
    }

    pub fn table_for_this_run(&self) -> Result<Table, StartError> {
        let catch_all = |address: HostPort| {
            Route::catch_all(EntryName::of_flag("upstream"), vec![address.into()])
        };
        let table = Table {
            routes: self.upstream.clone().map(catch_all).into_iter().collect(),
            sinks: self
                .syslog
                .iter()
                .map(|url| Sink::of_everything(EntryName::of_flag("syslog"), url.clone()))
                .collect(),
            ..Table::default()
        };
        table
            .validate()
            .map_err(|invalid| StartError::BadInput(format!("--upstream: {}", invalid.message)))?;
        Ok(table)
    }

    pub fn check_portals(&self) -> Result<(), StartError> {
        if self.advertise.len() > 1 && self.advertise.len() != self.listen.len() {
            return Err(StartError::BadInput(
                "give one --advertise, or one for each --listen".to_owned(),
            ));
        }
        // Look for overlaps here. The kernel reports them only at `listen`, after the table has
        // been changed.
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
                return Err(StartError::BadInput(format!(
                    "cannot listen on both {other} and {one}: they overlap"
                )));
            }
        }
        Ok(())
    }
}
