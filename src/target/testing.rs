//! A connection to the embedded target that needs no runtime and no real clock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use parking_lot::Mutex;

use super::connection::ConnectionId;
use super::session::Session;
use super::{Admitted, Target};
use crate::login::Refusal;
use crate::pdu::{Pdu, Sn};

/// What [`LocalLink`](super::LocalLink) is to the relay's driver, this is to the simulation.
pub struct Endpoint {
    pub tsih: u16,
    session: Arc<Mutex<Session>>,
    connection: ConnectionId,
}

impl Endpoint {
    /// Unlike [`Target::connect`], it does not wait for the disk jobs of a session that it replaces.
    pub fn connect(target: &Target, login: &Admitted, now: Instant) -> Result<Self, Refusal> {
        let (tsih, session, _) = match login.identity.tsih {
            0 => target.reinstate(login)?,
            tsih => (tsih, target.find(login.identity)?, Vec::new()),
        };
        let connection = session.lock().connect(login, now)?;
        Ok(Self { tsih, session, connection })
    }

    /// ExpCmdSN and MaxCmdSN.
    pub fn window(&self) -> (Sn, Sn) {
        self.session.lock().window.advertise()
    }

    pub fn handle_pdu(&self, pdu: Pdu, now: Instant) {
        self.session.lock().handle(self.connection, pdu, now);
    }

    /// Moves one batch of PDUs to `out`. Returns why the connection is closed, if it is.
    pub fn poll_transmit(&self, now: Instant, out: &mut VecDeque<Pdu>) -> Option<&'static str> {
        let mut session = self.session.lock();
        session.handle_timeout(self.connection, now);
        session.transmit(self.connection, Waker::noop(), now, out)
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.session.lock().disconnect(self.connection);
    }
}
