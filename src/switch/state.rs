//! The state that all connections of a switch share.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::dial_state::{ConsoleCalls, Dial};
use super::live_table::LiveTable;
use super::portal::Portal;
use super::sessions::registry::Sessions;
use super::settings::Settings;
use super::upstream::backup_check::BackupChecks;
use super::upstream::loop_detection::LoopDetector;
use super::upstream::next_hops::NextHops;
use crate::archive::Archive;
use crate::auth_failures::AuthFailures;
use crate::capture::tap::TapState;
use crate::health::{Health, STEPS};
use crate::intercept;
use crate::load::Recorder;
use crate::monitor::DeviceCache;
use crate::relay::acceleration::Budget;
use crate::sinks::Sinks;
use crate::trace::{Labels, Tracer};

/// What the tap has seen and missed.
#[derive(Clone, Default)]
pub struct Tapping {
    pub interfaces: Vec<TapState>,
    /// Wherever they were lost, also on the way to a mirror port.
    pub missing_bytes: u64,
}

/// One running switch. Connections use it while they log in, and the API at any time. The data path
/// never touches it.
///
/// Make it with [`Switch::new`], give it to [`Listeners::start`](super::Listeners::start), and change
/// its table with [`Switch::change_table`]. To stop, end the listeners and then call
/// [`Switch::close_table`].
pub struct Switch {
    pub settings: Arc<Settings>,
    pub portals: Vec<Portal>,
    pub table: Arc<LiveTable>,
    pub sessions: Sessions,
    pub tracer: Arc<Tracer>,
    pub sinks: Sinks,
    pub next_hops: Arc<NextHops>,
    /// As of a few seconds ago.
    pub health: ArcSwap<Health>,
    pub load: Mutex<Recorder>,
    pub archive: Archive,
    pub tapping: Mutex<Tapping>,
    pub intercept_trouble: intercept::Trouble,
    /// For the data of accelerated writes.
    pub write_memory: Arc<Budget>,
    pub dials: Mutex<Vec<Arc<Dial>>>,
    pub console_calls: ConsoleCalls,
    pub(super) devices: DeviceCache,
    pub(super) loops: LoopDetector,
    pub(super) auth_failures: AuthFailures,
    pub(super) backups: BackupChecks,
}

impl Switch {
    pub fn is_on_network(&self) -> bool {
        !self.settings.intercepts.is_empty()
            || self.portals.iter().any(|portal| !portal.listen.ip().is_loopback())
    }

    /// An intercepted host knows the switch only by its array's address, and learns of no other.
    pub(super) fn portals_for(&self, labels: &Labels) -> Vec<Portal> {
        match labels.is_intercepted() {
            true => vec![Portal { listen: labels.portal, dual_stack: false, advertise: None }],
            false => self.portals.clone(),
        }
    }

    pub fn new(
        settings: Settings,
        portals: Vec<Portal>,
        table: LiveTable,
        archive: Archive,
    ) -> Arc<Self> {
        let (settings, table) = (Arc::new(settings), Arc::new(table));
        let (sessions, tracer) = (Sessions::default(), Tracer::start());
        let next_hops = Arc::new(NextHops::new(
            settings.clone(),
            table.clone(),
            sessions.clone(),
            tracer.clone(),
        ));
        Arc::new(Self {
            write_memory: Budget::new(settings.accelerate_memory),
            intercept_trouble: Arc::default(),
            dials: Mutex::default(),
            console_calls: ConsoleCalls::default(),
            settings,
            portals,
            table,
            sessions,
            tracer,
            sinks: Sinks::default(),
            next_hops,
            health: ArcSwap::default(),
            load: Recorder::new(STEPS as usize, Instant::now()).into(),
            archive,
            tapping: Mutex::default(),
            devices: DeviceCache::default(),
            loops: LoopDetector::default(),
            auth_failures: AuthFailures::default(),
            backups: BackupChecks::default(),
        })
    }
}
