//! Unit attention conditions (SAM-5, 5.14).

use std::collections::VecDeque;

use crate::scsi::Sense;

/// The conditions that one initiator port has yet to hear of. Each kind is held once.
#[derive(Default)]
pub struct Attentions(VecDeque<Sense>);

fn is_reset(sense: &Sense) -> bool {
    sense.asc == Sense::RESET.asc
}

impl Attentions {
    pub fn raise(&mut self, sense: Sense) {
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

    /// Leaves a reset that is pending, which says more.
    pub fn raise_unless_reset(&mut self, reset: Sense) {
        if !self.0.front().is_some_and(is_reset) {
            self.raise(reset);
        }
    }

    pub fn has_more_than_a_reset(&self) -> bool {
        !self.0.iter().all(is_reset)
    }
}
