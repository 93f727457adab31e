//! The state that dialling and probing share.

use std::sync::Arc;

use super::health::HopHealth;
use crate::switch::live_table::LiveTable;
use crate::switch::path::PathCache;
use crate::switch::sessions::registry::Sessions;
use crate::switch::settings::Settings;
use crate::trace::Tracer;

/// What the switch knows of its next hops, and the handles needed to reach them.
pub struct NextHops {
    pub settings: Arc<Settings>,
    pub table: Arc<LiveTable>,
    pub sessions: Sessions,
    pub tracer: Arc<Tracer>,
    pub health: HopHealth,
    pub paths: PathCache,
}
