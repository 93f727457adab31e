//! Seeing traffic. `ConnectionMonitor` follows a connection inline: its tasks, counters, health and last PDUs.
//! Records go through the [`Tracer`]'s ring to subscribers, who dissect and format them away from
//! the data path.

mod fields;
pub mod finding_names;
pub mod keys;
pub mod metrics;
mod recent_findings;
pub mod record;
mod render;
pub mod stored;
mod subscription;
mod tracer;

pub use fields::{FIELDS, Field, Scope, Type, Value, View};
pub use keys::Negotiated;
pub use metrics::{Exposition, Totals};
pub use recent_findings::RecentFindings;
pub use record::{
    Body, Command, Event, Intake, Labels, MAX_KEPT, Marks, Party, PduRecord, Record, Severity,
    Trunked,
};
pub use render::{Detailed, Format, Words, summary, who};
pub use subscription::{Interest, Subscription};
pub use tracer::{TooManySubscribers, Tracer};
