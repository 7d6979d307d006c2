//! Runs what may wait for a disk away from the async runtime.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tonic::Status;

const WRITERS: usize = 64;
const READERS: usize = 32;
const ADMINS: usize = 2;
/// Enough for every kind of work at once, with some to spare for making room in memory.
pub const BLOCKING_THREADS: usize = WRITERS + READERS + ADMINS + 16;

/// Threads for each kind of work, so that stalled writes never hold up reads.
pub struct Workers {
    pub writes: Crew,
    pub reads: Crew,
    pub admin: Crew,
    pub compactions: Crew,
    pub backups: Crew,
    pub stats: Crew,
}

impl Workers {
    pub fn new() -> Self {
        let crew = |size| Crew(Arc::new(Semaphore::new(size)));
        Self {
            writes: crew(WRITERS),
            reads: crew(READERS),
            admin: crew(ADMINS),
            compactions: crew(1),
            backups: crew(1),
            stats: crew(1),
        }
    }
}

/// A bounded number of threads.
pub struct Crew(Arc<Semaphore>);

impl Crew {
    /// Waits for a thread, and then for `work`. Work that has begun is finished even if the call
    /// is cancelled, so it must own the charges for what it holds.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Status> {
        let turn = self.0.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work()
        });
        done.await.map_err(|_| Status::internal("the call's thread failed"))
    }
}
