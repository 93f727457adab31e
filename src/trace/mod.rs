//! Seeing traffic. [`Watch`] follows a connection inline: its tasks, counters, health and last PDUs.
//! Records go through the [`Tracer`]'s ring to subscribers, who dissect and format them away from
//! the data path.

mod fields;
mod health;
mod journal;
mod keys;
mod metrics;
mod record;
mod render;
mod subscription;
mod tasks;
mod tracer;
mod watch;

pub use fields::{FIELDS, Field, Scope, Type, Value, View};
pub use health::{duplicate_initiator, explain_refusal};
pub use journal::Journal;
pub use keys::Negotiated;
pub use metrics::{Exposition, Totals};
pub use record::{
    Body, Command, Event, Labels, MAX_KEPT, Marks, Party, PduRecord, Record, Severity, Trunked,
};
pub use render::{Detailed, Format, Words, summary, who};
pub use subscription::{Interest, Subscription};
pub use tracer::Tracer;
pub use watch::Watch;
