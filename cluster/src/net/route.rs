//! The way from one replica to another.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use openraft::errors::{RPCError, Unreachable};
use tokio::sync::watch;
use tonic::{Code, Response, Status};

use super::peers::{Client, Peers, cause};
use crate::base::extent::node_of;
use crate::base::types::Types;
use crate::base::{ROOT, pb};
use crate::store::{Log, State};

/// Hundreds of shards must not each keep calling a node that is down.
const DOWN_PAUSE: Duration = Duration::from_secs(10);

pub(super) type Sent<T> = Result<T, RPCError<Types>>;

/// One group's way to the other nodes.
#[derive(Clone)]
pub struct Network {
    pub group: u64,
    pub peers: Arc<Peers>,
    pub snapshots_sent: Arc<AtomicU64>,
    pub log: Log,
    pub state: watch::Receiver<State>,
}

#[derive(Clone)]
pub struct Route {
    pub(super) network: Network,
    /// A replica.
    pub(super) to: u64,
    /// A heartbeat goes alone, so a stream would only cost it a round trip.
    pub(super) carries_entries: bool,
}

impl Route {
    pub(super) fn control(&self) -> Result<Client, Status> {
        self.network.peers.control(node_of(self.to))
    }

    /// Explains a failure to openraft. If the node lacks the replica, it is asked to make it.
    pub(super) async fn failed(&self, status: Status) -> RPCError<Types> {
        let (group, replica) = (self.network.group, self.to);
        // Only one whose membership is committed, so that it learns of its removal for certain.
        let shard =
            (status.code() == Code::NotFound).then(|| self.network.state.borrow().shard(group));
        if let Some(shard) = shard.flatten().filter(|it| it.replicas().any(|it| it == replica)) {
            let seat = pb::Seat { group, replica, epoch: shard.epoch, extent: shard.extent };
            let _ = within(DOWN_PAUSE, async { self.control()?.introduce(seat).await }).await;
        }
        Unreachable::from_string(cause(&status)).into()
    }

    pub(super) async fn call<T>(
        &self,
        time: Duration,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Sent<T> {
        match within(time, call).await {
            Ok(reply) => Ok(reply),
            Err(status) => Err(self.failed(status).await),
        }
    }

    pub(super) async fn wait_for_node(&self) {
        if self.network.group != ROOT {
            self.network.peers.until_up(node_of(self.to), DOWN_PAUSE).await;
        }
    }
}

async fn within<T>(
    time: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    let answer = tokio::time::timeout(time, call).await.unwrap_or_else(|_| Err(no_answer()));
    answer.map(Response::into_inner)
}

pub(super) fn no_answer() -> Status {
    Status::deadline_exceeded("it does not answer")
}
