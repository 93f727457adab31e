//! Keeps work whose cost grows with the table away from the workers, which carry I/O.

use tokio::sync::Semaphore;

/// A storm of discoveries must leave the workers their processors.
static TURNS: Semaphore = Semaphore::const_new(1);

pub async fn off_the_worker<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let turn = TURNS.acquire().await;
    let done = tokio::task::spawn_blocking(move || (work(), turn).0).await;
    done.unwrap_or_else(|failure| std::panic::resume_unwind(Box::new(failure)))
}
