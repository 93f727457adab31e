//! Decides which data may move from socket to socket without passing through memory. No I/O.

use super::session::Locked;
use super::state::Relay;
use crate::clock::Now;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{Direction, Header, Opcode};

impl Relay {
    /// Whether anything on this connection may be spliced at the moment.
    #[inline]
    pub fn splices(&self, monitor: &ConnectionMonitor) -> bool {
        self.transport.is_socket.iter().all(|is_socket| *is_socket)
            // A data digest is checked on its way past, and a capture records the bytes.
            && !self.digests.data
            && !monitor.needs_user_data()
            // A command that is dropped must not leave its data in the stream.
            && !self.drops_new_commands
    }

    /// Whether a PDU may be handled while `missing` bytes of it are still to come.
    #[inline]
    pub fn may_splice(
        &self,
        direction: Direction,
        header: &Header,
        missing: usize,
        monitor: &ConnectionMonitor,
        now: Now,
    ) -> bool {
        let is_block_data =
            matches!(header.opcode(), Opcode::DATA_IN | Opcode::DATA_OUT | Opcode::SCSI_COMMAND);
        if missing < self.transport.splice_from || !is_block_data || !self.splices(monitor) {
            return false;
        }
        let Locked { numbering, aborts, .. } = &mut *self.session.lock();
        let numbers = numbering.of(self.key);
        // A stand-in or an abort may keep it from passing, whatever the rules say.
        !numbers.knows(header.itt())
            && !aborts.is_late(header)
            && self.gate.passes_unread(direction, header, monitor, numbers.window(), now)
    }
}
