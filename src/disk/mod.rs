//! A SCSI block device server (SAM-5, SPC-4, SBC-3). It knows nothing of iSCSI: commands and task
//! management come in through a [`Nexus`], and nothing else does.
//!
//! A command passes three gates. `admit` checks it in the order in which the initiator sent it. The
//! transport then gathers its data. `start` claims its blocks and runs it: at once if that cannot
//! block, else on the thread pool.

mod attention;
mod buffers;
mod claims;
mod commands;
mod device;
mod flusher;
mod image;
mod medium;
mod outcome;
mod pool;
mod reservations;
mod task;
#[cfg(any(test, feature = "fuzz"))]
#[cfg_attr(not(test), allow(dead_code))]
#[allow(clippy::unwrap_used)]
pub mod testing;
mod unit;

pub use claims::Access;
pub use device::{Device, Nexus, Reset};
pub use image::{Image, ImageLock};
#[cfg(any(test, feature = "fuzz"))]
pub use medium::Hint;
pub use medium::Medium;
pub use outcome::Completion;
pub use task::{Attribute, Started, Task, Ticket};
pub use unit::{Backing, Identity, Unit};

/// The most data that one command moves.
pub const MAX_TRANSFER: usize = 32 << 20;
