//! Comparing the replicas of one group.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use tonic::Status;

use super::{Group, Work};
use crate::base::pb;
use crate::net::cause;
use crate::store::{self, off_runtime};

/// How long a replica may take to reach the entry at which it is compared.
const CATCH_UP_TIME: Duration = Duration::from_secs(30);
const SKIPPED: &str = "it has skipped that entry; try again";
const ATTEMPTS: usize = 3;

impl Group {
    /// On the leader: has the replicas on `nodes` hash their data as it is after one entry.
    pub(crate) async fn compare(&self, nodes: &[u64]) -> Result<pb::Comparison, Status> {
        let (_one_at_a_time, mut attempts) = (self.verifying.lock().await, 0);
        loop {
            let index = self.perform(Work::Mark).await?;
            let extent = self.shared.marks.borrow().as_ref().and_then(|mark| mark.2.clone());
            let shard = self.shard().map(|it| pb::Shard { extent: extent.or(it.extent), ..it });
            let replicas = join_all(nodes.iter().map(|&node| self.hash_on(node, index))).await;
            attempts += 1;
            // A replica that was taking a snapshot has it now.
            if attempts == ATTEMPTS || replicas.iter().all(|it| it.problem != SKIPPED) {
                return Ok(pb::Comparison { shard, index, replicas });
            }
        }
    }

    async fn hash_on(&self, node: u64, index: u64) -> pb::Hashed {
        let hashed = async {
            if node == self.peers.me {
                return self.hash(index).await;
            }
            let request = pb::HashRequest { group: self.id(), index };
            Ok(self.peers.control(node)?.hash(request).await?.into_inner())
        };
        match hashed.await {
            Ok(hash) => pb::Hashed { node, hash: Some(hash), problem: String::new() },
            Err(status) => pb::Hashed { node, hash: None, problem: cause(&status) },
        }
    }

    /// Of this replica, at the mark with that index.
    pub(crate) async fn hash(&self, index: u64) -> Result<pb::HashResponse, Status> {
        let (shared, mut state) = (&self.shared, self.shared.state.subscribe());
        let reached = timeout(CATCH_UP_TIME, state.wait_for(|state| state.index() >= index));
        let reached =
            self.stopped.run_until_cancelled(async { reached.await.is_ok() }).await == Some(true);
        let mut marks = shared.marks.subscribe();
        // The mark follows the state at once, unless a snapshot has jumped over it.
        let marked = timeout(
            Duration::from_secs(1),
            marks.wait_for(|it| it.as_ref().is_some_and(|it| it.0 == index)),
        );
        let mark = marked.await.ok().and_then(|mark| mark.ok()?.clone());
        let mark = mark.ok_or_else(|| {
            Status::unavailable(if reached { SKIPPED } else { "it is too far behind" })
        })?;
        shared.forget_mark(index);
        let (keys, caller) = (shared.keys, Arc::new(()));
        let wanted = Arc::downgrade(&caller);
        let hashed = off_runtime(move || {
            store::hash(&mark.1, keys, mark.2.as_ref(), || wanted.strong_count() > 0)
        })
        .await;
        hashed.map_err(|error| Status::internal(error.to_string()))
    }
}
