//! Tests of the `iscsi-switch` binary from outside. Those under `peers` need real initiators and
//! targets, so they are ignored unless `tests/run` asks for them.
#![allow(clippy::unwrap_used, clippy::cast_possible_truncation)]

mod access;
mod archive;
mod bad_input;
mod capture;
mod changes;
mod check;
mod command_line;
mod discovery;
mod health;
mod layout;
mod limits;
mod load;
mod local;
mod login;
mod metrics;
mod notify;
mod peers;
mod readiness;
mod relay;
mod rules;
mod security;
mod service;
mod simulation;
mod sinks;
mod sites;
mod stages;
mod status;
mod support;
mod table;
mod trace;
