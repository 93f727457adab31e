//! Read buffers that are used again, since fresh memory must be faulted in and zeroed.

use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use crossbeam_queue::ArrayQueue;

/// Sizes from 4 KiB to 2 MiB, doubling.
const SMALLEST: usize = 4096;
const SIZES: usize = 10;
/// What each size may keep idle.
const IDLE_BYTES: usize = 4 << 20;

static IDLE: LazyLock<[ArrayQueue<Vec<u8>>; SIZES]> = LazyLock::new(|| {
    std::array::from_fn(|index| ArrayQueue::new((IDLE_BYTES / (SMALLEST << index)).min(256)))
});

/// Holds the bytes of an earlier read until it is filled. It starts on a page, as O_DIRECT needs.
pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
}

fn idle_of(len: usize) -> Option<&'static ArrayQueue<Vec<u8>>> {
    IDLE.get((len.max(SMALLEST).next_power_of_two() / SMALLEST).ilog2() as usize)
}

impl Buffer {
    pub fn of(len: usize) -> Self {
        let fresh = |len: usize| vec![0; len + SMALLEST];
        let bytes = match idle_of(len) {
            Some(idle) => {
                idle.pop().unwrap_or_else(|| fresh(len.max(SMALLEST).next_power_of_two()))
            }
            None => fresh(len),
        };
        Self { bytes, len }
    }

    fn range(&self) -> Range<usize> {
        let start = self.bytes.as_ptr().addr().wrapping_neg() % SMALLEST;
        start..start + self.len
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.range()]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        let range = self.range();
        &mut self.bytes[range]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(idle) = idle_of(self.len) {
            // A full queue frees it.
            let _ = idle.push(std::mem::take(&mut self.bytes));
        }
    }
}
