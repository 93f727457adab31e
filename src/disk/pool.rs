//! Threads for whatever may wait for a disk. They come and go with the load.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

/// Each unit takes a few at most, so a hung disk leaves threads for the others.
const MAX_THREADS: usize = 2048;

static POOL: LazyLock<Runtime> = LazyLock::new(|| {
    let pool =
        Builder::new_current_thread().max_blocking_threads(MAX_THREADS).thread_name("disk").build();
    pool.expect("a runtime without I/O needs no resources")
});

pub fn spawn(job: impl FnOnce() + Send + 'static) {
    #[cfg(any(test, feature = "fuzz"))]
    let Some(job) = super::testing::ManualPool::keep(Box::new(job)) else { return };
    POOL.spawn_blocking(job);
}
