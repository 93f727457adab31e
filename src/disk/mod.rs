//! A SCSI device server for disks and optical drives (SAM-5, SPC-4, SBC-3, MMC-5). It knows nothing
//! of iSCSI: commands and task management come in through a [`Nexus`], and nothing else does.
//!
//! A command passes three stages. `admit` checks it in the order in which the initiator sent it. The
//! transport then gathers its data. `start` claims its blocks and runs it: at once if that cannot
//! block, else on the thread pool.

mod access;
mod attention;
mod buffers;
mod claims;
mod commands;
mod context;
mod description;
mod device;
mod flusher;
mod nexus;
mod outcome;
mod pool;
mod reservations;
mod ring;
mod state;
mod task;
#[cfg(any(test, feature = "fuzz"))]
#[cfg_attr(not(test), allow(dead_code))]
#[allow(clippy::unwrap_used)]
pub mod testing;
mod ticket;
mod unit;

pub use access::Access;
pub use description::{Backing, Description, Kind};
pub use device::{Device, Host, Mapped};
pub use nexus::{Nexus, Reset};
pub use outcome::Completion;
pub use task::{Attribute, Started, Task};
pub use ticket::Ticket;
pub use unit::Unit;

/// The most data that one command moves.
pub const MAX_TRANSFER: usize = 32 << 20;
