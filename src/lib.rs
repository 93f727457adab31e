//! A transparent iSCSI proxy and switch.
//!
//! The product is the `iscsi-switch` binary with its HTTP API; this crate exports its entry point
//! and nothing else. `docs/architecture.md` maps the modules.

mod api;
mod archive;
mod auth_failures;
mod capture;
mod check;
mod cli;
mod clock;
mod cores;
mod daemon;
mod data_dir;
mod diagnosis;
mod disk;
mod durable_file;
mod expiring_map;
mod filter;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod health;
mod initiator;
mod intercept;
mod load;
mod login;
mod medium;
mod monitor;
mod net;
mod parse_error;
mod pdu;
mod printable;
mod relay;
mod rules;
mod scsi;
#[cfg(any(test, feature = "fuzz"))]
mod simulation;
mod sinks;
mod size;
mod storage;
mod store;
mod switch;
mod table;
mod target;
mod timer;
mod trace;

pub use cli::main;
