//! The task tags under which a target may still send PDUs of an earlier task.

use crate::pdu::Tag;

/// A prime, so that tags spread whichever of their bytes an initiator counts in.
const PLACES: u32 = 1021;

/// A set of fixed size. It never loses a tag, but may hold some that were not added.
#[derive(Default)]
pub struct DoubtfulTags([u32; 32]);

fn place(tag: Tag) -> (usize, u32) {
    let place = tag.0 % PLACES;
    (place as usize / 32, 1 << (place % 32))
}

impl DoubtfulTags {
    pub fn add(&mut self, tag: Tag) {
        let (word, bit) = place(tag);
        self.0[word] |= bit;
    }

    pub fn add_all(&mut self) {
        self.0.fill(u32::MAX);
    }

    pub fn has(&self, tag: Tag) -> bool {
        let (word, bit) = place(tag);
        self.0[word] & bit != 0
    }
}
