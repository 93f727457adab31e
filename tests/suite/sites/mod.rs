//! Chains of switches: backups, loops, trunks, terminated authentication and peers.

mod backups;
mod console;
mod liveness;
mod loops;
mod trunks;

use std::net::SocketAddr;

use crate::support::*;

pub const RAM_LUN: &str = "ram = true\nsize = '8MiB'";

pub fn route(via: &[SocketAddr], keys: &str) -> String {
    format!(
        "[[route]]\nname = 'r'\nvia = {:?}\n{keys}\n",
        via.iter().map(ToString::to_string).collect::<Vec<_>>()
    )
}

pub fn login_status(switch: &Switch) -> u16 {
    switch.connect().ask(&Pdu::login_to(DISK, "")).login_status()
}

/// Each learns the other's key, under the other's name.
pub fn join(one: &Switch, other: &Switch) {
    for (here, there) in [(one, other), (other, one)] {
        let name = there.get("status")["name"].as_str().unwrap().to_owned();
        here.cli(&format!("trunk add {name} {}", there.cli("trunk key").ok())).ok();
    }
}

#[track_caller]
pub fn wait_for_hop(switch: &Switch, index: usize, state: &str) {
    wait_for(state, || (switch.get("hops")[index]["state"] == state).then_some(()));
}
