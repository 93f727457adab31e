//! Real syslog collectors receive and parse the records.

mod journald;
mod rsyslog;
mod syslog_ng;

use std::fs;

use super::*;
use crate::sites::RAM_LUN;

/// Makes `NAME.pem` and `NAME.key` in the switch's directory, for a host at that address.
fn make_certificate(switch: &Switch, name: &str, address: SocketAddr) {
    let mut parameters = rcgen::CertificateParams::new([address.ip().to_string()]).unwrap();
    parameters.distinguished_name.push(rcgen::DnType::CommonName, name);
    let key = rcgen::KeyPair::generate().unwrap();
    fs::write(switch.path(&format!("{name}.pem")), parameters.self_signed(&key).unwrap().pem())
        .unwrap();
    fs::write(switch.path(&format!("{name}.key")), key.serialize_pem()).unwrap();
}

fn sink(switch: &Switch, name: &str) -> serde_json::Value {
    switch
        .get("sinks")
        .as_array()
        .unwrap()
        .iter()
        .find(|sink| sink["name"] == name)
        .unwrap()
        .clone()
}

/// Waits until the sink gives this cause, and checks that it claims to have sent nothing.
#[track_caller]
fn assert_refused(switch: &Switch, name: &str, cause: &str) {
    wait_for(cause, || sink(switch, name)["error"].as_str()?.contains(cause).then_some(()));
    assert_eq!(sink(switch, name)["sent"], 0);
}
