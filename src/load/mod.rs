//! How much each host, target, LUN and next hop does, how it does it, and where its time goes. No I/O.
//!
//! Every few seconds the switch takes a [`Sample`] of each connection. The [`Recorder`] adds those up for
//! each [`Part`], and keeps the last minutes. `figures` turns sums into what the API shows.

mod figures;
mod part;
mod recorder;
mod sample;
mod timeline;

pub use figures::{Figures, Latency, Leg, Point, Shape, TimeSplit};
pub use part::{Part, PartKind};
pub use recorder::{Period, Recorder, Step};
pub use sample::{Broken, Ends, Sample};
pub use timeline::{SHORTEST_PERIOD, Timeline};
