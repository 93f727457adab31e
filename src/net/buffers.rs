//! A per-thread pool of read buffers, so that idle connections hold none and busy ones allocate none.

use std::cell::RefCell;

use bytes::BytesMut;

/// Takes a full queue of small commands, or a 256 KiB segment and its header, in one read.
pub const CAPACITY: usize = 260 * 1024;
const MOST_POOLED: usize = 16;

thread_local! {
    static POOL: RefCell<Vec<BytesMut>> = const { RefCell::new(Vec::new()) };
}

/// An empty buffer with room for [`CAPACITY`] bytes.
pub fn take() -> BytesMut {
    POOL.with_borrow_mut(|pool| {
        // A buffer is free again once every PDU that was cut from it has been dropped.
        let free = pool.iter_mut().rposition(|buffer| buffer.try_reclaim(CAPACITY));
        free.map_or_else(|| BytesMut::with_capacity(CAPACITY), |index| pool.remove(index))
    })
}

/// Returns a buffer that came from [`take`] and has not grown.
pub fn give_back(mut buffer: BytesMut) {
    buffer.clear();
    POOL.with_borrow_mut(|pool| {
        if pool.len() == MOST_POOLED {
            pool.remove(0);
        }
        pool.push(buffer);
    });
}
