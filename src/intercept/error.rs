//! Why interception cannot be set up, and what to do about it.

use std::io;
use std::net::SocketAddr;

use super::routing::NUMBER;

/// Each message follows `--intercept: `.
#[derive(Debug, thiserror::Error)]
pub enum InterceptError {
    #[error(
        "it needs the capability CAP_NET_ADMIN; run as root, or give the service \
         AmbientCapabilities=CAP_NET_ADMIN and the same CapabilityBoundingSet="
    )]
    NoRights,
    #[error("cannot find the program `{0}`; install the package {package}", package = package_of(.0))]
    NoTool(&'static str),
    #[error("there is no interface {name}; this machine has {known}")]
    NoInterface { name: String, known: String },
    #[error("no traffic crosses {0}; to watch this machine's own sessions, use --tap {0}")]
    Loopback(String),
    #[error("{name} is a member of {master}, and the traffic arrives there; name {master}")]
    Member { name: String, master: String },
    #[error(
        "this machine does not forward what arrives on {0}, so no host's traffic crosses it; turn that \
         on with `sysctl net.ipv4.ip_forward=1` or `sysctl net.ipv6.conf.all.forwarding=1`"
    )]
    NoForwarding(String),
    #[error(
        "the bridge {0} has no address in the hosts' network, so the switch could send them nothing; \
         give it one with `ip address add ADDRESS/LENGTH dev {0}`"
    )]
    NoAddress(String),
    #[error("another switch on this machine intercepts; stop it, or give it each --intercept")]
    AnotherSwitch,
    #[error("routing table {NUMBER} is in use by a rule that is not the switch's: {0}")]
    TableInUse(String),
    #[error(
        "cannot listen on {address}: {source}; on a bridge the switch needs that port on every address"
    )]
    Listen { address: SocketAddr, source: io::Error },
    #[error("`{command}` failed: {said}")]
    Tool { command: String, said: String },
    #[error(
        "nftables refused the rules: {0}; they need nftables 1.0 and Linux 5.13, with the modules \
         nft_socket, nft_tproxy and nft_fib_inet"
    )]
    Refused(String),
    #[error(transparent)]
    System(#[from] io::Error),
}

fn package_of(program: &str) -> &'static str {
    if program == "nft" { "nftables" } else { "iproute2" }
}
