//! Threads for whatever may wait for a disk. They come and go with the load.
//!
//! A job is a future. It blocks its thread only in the medium. To wait for another command it
//! gives the thread back, so the pool cannot fill up with threads that wait for each other.

use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Wake, Waker};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

/// Each unit takes a small share at most, so a hung disk leaves threads for the others.
const MAX_THREADS: usize = 2048;

static POOL: LazyLock<Runtime> = LazyLock::new(|| {
    let pool =
        Builder::new_current_thread().max_blocking_threads(MAX_THREADS).thread_name("disk").build();
    pool.expect("a runtime without I/O needs no resources")
});

type Work = Pin<Box<dyn Future<Output = ()> + Send>>;

enum Stage {
    Waiting(Work),
    Running,
    /// It was woken while it ran, so it must be polled again.
    Woken,
}

struct Job(Mutex<Stage>);

impl Job {
    fn queue(self: Arc<Self>, work: Work) {
        let run = move || self.run(work);
        #[cfg(any(test, feature = "fuzz"))]
        let Some(run) = super::testing::ManualPool::keep(Box::new(run)) else { return };
        POOL.spawn_blocking(run);
    }

    fn run(self: Arc<Self>, mut work: Work) {
        let waker = Waker::from(self.clone());
        while work.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            let mut stage = self.0.lock();
            if matches!(*stage, Stage::Running) {
                *stage = Stage::Waiting(work);
                return;
            }
            *stage = Stage::Running;
        }
    }
}

impl Wake for Job {
    fn wake(self: Arc<Self>) {
        let mut stage = self.0.lock();
        match std::mem::replace(&mut *stage, Stage::Woken) {
            Stage::Waiting(work) => {
                *stage = Stage::Running;
                drop(stage);
                self.queue(work);
            }
            Stage::Running | Stage::Woken => {}
        }
    }
}

pub fn spawn(work: impl Future<Output = ()> + Send + 'static) {
    Arc::new(Job(Mutex::new(Stage::Running))).queue(Box::pin(work));
}
