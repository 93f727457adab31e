//! Writes that cross a trunk in one round trip. No I/O.
//!
//! ```text
//! initiator ── rules ── NearEnd ══ trunk ══ FarEnd ── rules ── target
//! ```
//!
//! The [`NearEnd`] asks for all of a write's data at once, and the [`FarEnd`] holds it and answers the
//! target's R2Ts. Both sit on the trunk's side of their relay. So the near relay takes the R2Ts for the
//! target's, the far relay takes the data for the initiator's, and rules and health checks need no
//! case of their own. A status only ever passes through.

mod credit;
mod far;
mod held_write;
mod near;
mod note;
mod plan;

pub use credit::{Budget, SESSION_MEMORY};
pub use far::FarEnd;
pub use near::{NearEnd, Window};
