//! Linearizable reads. All that are waiting share one check that the leader still leads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::ReadPolicy;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::{Group, Lead, PATIENCE, Work};
use crate::base::status::{no_leader, not_leader};
use crate::base::{hooks, pb};
use crate::store::Reading;

/// Keys expire by the committed time. A read first commits the time if that is further behind.
const TIME_LAG_MS: u64 = 10;
const ATTEMPT_TIME: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

impl Group {
    /// Leave to read the replica, once it has every write that was answered before this call.
    pub async fn barrier(&self) -> Result<Reading, Status> {
        if hooks::is_sabotaged("skip-read-barrier") {
            return self.reading();
        }
        let caught_up = async {
            let index = self.shared_index().await?;
            if self.shared.state.borrow().index() < index {
                let _ =
                    self.shared.state.subscribe().wait_for(|state| state.index() >= index).await;
            }
            self.reading()
        };
        let caught_up =
            async { self.stopped.run_until_cancelled(caught_up).await.ok_or_else(no_leader)? };
        timeout(PATIENCE, caught_up).await.unwrap_or_else(|_| match self.lead() {
            Lead::Nobody => Err(no_leader()),
            _ => Err(Status::unavailable("this node is too far behind the leader to answer")),
        })
    }

    /// For a follower: how far it must have applied.
    pub(crate) async fn read_index(&self) -> Result<u64, Status> {
        if self.lead() != Lead::Me {
            return Err(not_leader());
        }
        timeout(ATTEMPT_TIME, self.shared_index()).await.map_err(|_| no_leader())?
    }

    async fn shared_index(&self) -> Result<u64, Status> {
        let (waiter, index) = oneshot::channel();
        self.barriers.send(waiter).map_err(|_| no_leader())?;
        index.await.map_err(|_| no_leader())
    }

    async fn find_index(&self) -> Option<u64> {
        if let Some(leader) = self.leader(Self::patience()).await.ok()? {
            let request = pb::ReadIndexRequest { group: self.shared.keys.0 };
            return Some(
                self.peers.control(leader).ok()?.read_index(request).await.ok()?.get_ref().index,
            );
        }
        self.stir();
        if self.time_lags_by(TIME_LAG_MS) {
            // A commit proves the lead too. If the log is stuck, reads go on by the older time.
            if let Ok(ticked) = timeout(ATTEMPT_TIME / 2, self.perform(Work::Tick)).await {
                return ticked.ok();
            }
        }
        Some(self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await.ok()?.read_log_id().index())
    }

    /// openraft takes no entry from a leader that has not heard from a majority of late, as that of a
    /// sleeping shard has not.
    pub(crate) async fn renew_lease(&self) -> Option<()> {
        self.stir();
        if self.is_shard() && !self.has_heard_majority_within(ATTEMPT_TIME) {
            let _ = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await.ok()?;
        }
        Some(())
    }

    /// Comes before the leader takes a snapshot, whose age is judged by the committed time.
    pub async fn refresh_time(&self) {
        if self.is_idle_for(1000) {
            let _ = timeout(ATTEMPT_TIME, self.perform(Work::Tick)).await;
        }
    }

    pub(super) fn time_lags_by(&self, milliseconds: u64) -> bool {
        self.shared.has_expiring_keys.load(Relaxed) && self.is_idle_for(milliseconds)
    }

    fn is_idle_for(&self, milliseconds: u64) -> bool {
        self.figures
            .time_committed
            .lock()
            .is_none_or(|at| at.elapsed() > Duration::from_millis(milliseconds))
    }
}

pub async fn run(group: Arc<Group>, mut queue: mpsc::UnboundedReceiver<oneshot::Sender<u64>>) {
    let mut waiters = Vec::new();
    while !waiters.is_empty() || queue.recv_many(&mut waiters, usize::MAX).await > 0 {
        // Only those who came before the check began may rely on it.
        waiters.extend(std::iter::from_fn(|| queue.try_recv().ok()));
        match timeout(ATTEMPT_TIME, group.find_index()).await {
            Ok(Some(index)) => waiters.drain(..).for_each(|waiter| _ = waiter.send(index)),
            _ => {
                sleep(RETRY_PAUSE).await;
                waiters.retain(|waiter| !waiter.is_closed());
            }
        }
    }
}
