//! Unit attention conditions (SAM-5, 5.14).

use std::collections::VecDeque;

use crate::scsi::Sense;

/// The conditions that one initiator port has yet to hear of. Each kind is held once.
#[derive(Default)]
pub struct Attentions(VecDeque<Sense>);

impl Attentions {
    pub fn raise(&mut self, sense: Sense) {
        let is_reset = |sense: &Sense| sense.asc == Sense::RESET.asc;
        if is_reset(&sense) {
            // A reset is told first, and once is enough.
            self.0.retain(|held| !is_reset(held));
            self.0.push_front(sense);
        } else if !self.0.contains(&sense) {
            self.0.push_back(sense);
        }
    }

    pub fn take(&mut self) -> Option<Sense> {
        self.0.pop_front()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
