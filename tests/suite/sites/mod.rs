//! Chains of switches: backups, loops, trunks, terminated authentication and peers.

mod acceleration;
mod backups;
mod compression;
mod console;
mod dialling;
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

/// Two switches that trust each other, the far one in front of an array.
pub struct Pair {
    pub near: Switch,
    pub far: Switch,
}

impl Pair {
    /// `features` are flags of the near switch's route, and `far_options` those of the far one's `run`.
    pub fn to(array: SocketAddr, features: &str, far_options: &str) -> Self {
        let near = Switch::start("--name near --allow-faults");
        let far =
            Switch::start(&format!("--name far --allow-faults --upstream {array} {far_options}"));
        join(&near, &far);
        near.cli(&format!("route add r --via {} --trunk far {features}", far.portal())).ok();
        Self { near, far }
    }

    /// A count of the near switch's next hop.
    pub fn saved(&self, key: &str) -> u64 {
        self.near.get("hops")[0]["savings"][key].as_u64().unwrap()
    }

    #[track_caller]
    pub fn assert_no_violation(&self) {
        assert_eq!([self.near.violations(), self.far.violations()].concat(), [""; 0]);
    }
}
