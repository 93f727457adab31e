//! Gives each new connection to the worker that has the fewest.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::limits::ConnectionLimits;
use super::workers::Worker;
use crate::switch::connection::{self, Incoming};
use crate::switch::state::Switch;

#[derive(Clone)]
pub struct Dispatcher {
    pub switch: Arc<Switch>,
    pub workers: Arc<[Worker]>,
    pub limits: ConnectionLimits,
    /// Each connection keeps a copy, so that a stop can wait for the last.
    pub alive: mpsc::Sender<()>,
}

impl Dispatcher {
    pub fn dispatch(&self, incoming: Incoming, from: SocketAddr) {
        let Some(permit) = self.limits.permit(&self.switch.settings, from) else { return };
        let Some(worker) = self.workers.iter().min_by_key(|worker| worker.load()) else { return };
        let switch = self.switch.clone();
        let serve = async move {
            connection::serve(switch, incoming, permit.refusal.as_deref()).await;
            drop(permit);
        };
        worker.spawn(serve, self.alive.clone());
    }
}
