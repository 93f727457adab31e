//! A transparent iSCSI proxy and switch.
//!
//! The product is the `iscsi-switch` binary with its HTTP API; this crate exports its entry point
//! and nothing else. `docs/architecture.md` maps the modules.

mod api;
mod attempts;
mod capture;
mod check;
mod cli;
mod data_dir;
mod disk;
mod filter;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod initiator;
mod login;
mod net;
mod pdu;
mod printable;
mod rules;
mod scsi;
mod sinks;
mod size;
mod storage;
mod switch;
mod table;
mod target;
mod trace;

pub use cli::main;
