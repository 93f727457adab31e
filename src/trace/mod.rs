//! Seeing traffic. [`Watch`] follows a connection inline; records go through the [`Tracer`]'s ring
//! to subscribers, who dissect and format them away from the data path.

mod fields;
mod keys;
mod record;
mod render;
mod tracer;
mod watch;

pub use record::{Event, Labels, Record, Severity};
pub use render::Format;
pub use tracer::{Subscription, Tracer};
pub use watch::{Counters, Watch, summary};
