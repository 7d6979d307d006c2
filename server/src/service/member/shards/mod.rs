//! The methods, in a sharded namespace. The node that a client has called finds each shard, and tries
//! again while shards split and move. A node that is called by another answers from one shard, or not at all.

mod backup;
mod read;
mod scan;
mod watch;
mod write;

use std::{sync::Arc, time::Duration};

use prost::Message;
use tierkv::Namespace;
use tierkv_cluster::{Group, Route, Spot, View, is_not_leader, no_leader, not_leader};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

pub use self::write::outcome;
use super::seat::{RETRY_PAUSE, Seat};
use crate::service::{Method, sharding::created_anew};

/// A replica that takes longer to catch up leaves a read to its leader.
const FOLLOWER_TIME: Duration = Duration::from_secs(1);

/// One call's way into one sharded namespace.
#[derive(Clone)]
pub struct Space<'a> {
    seat: Seat<'a>,
    id: u64,
    namespace: Namespace,
}

/// Who can answer a read of one shard.
enum Source {
    Here(View),
    Node(u64),
}

impl<'a> Seat<'a> {
    /// The namespace, if it exists and is sharded.
    pub async fn space(self, name: &str, may_be_stale: bool) -> Result<Option<Space<'a>>, Status> {
        if name.is_empty() {
            return Ok(None);
        } else if !may_be_stale {
            self.learn_of([name].into_iter()).await?;
        }
        // In this order, since a namesake is made only once the old number has gone.
        let namespace = self.service.db.namespace(name).ok().filter(|it| it.sharding().is_some());
        Ok(namespace.and_then(|namespace| {
            Some(Space { seat: self, id: self.member.shards.space(name)?, namespace })
        }))
    }

    /// Catches up with the root group if some namespace is unknown here, since it may be a new, sharded one.
    pub async fn learn_of(self, names: impl Iterator<Item = &str>) -> Result<(), Status> {
        let is_known = |name| {
            let namespace = self.service.db.namespace(name);
            namespace
                .is_ok_and(|it| it.sharding().is_none() || self.member.shards.space(name).is_some())
        };
        let (mut last, mut knows_all) = ("", true);
        for name in names {
            knows_all &= std::mem::replace(&mut last, name) == name || is_known(name);
        }
        if !knows_all {
            Box::pin(self.member.root.barrier()).await?;
        }
        Ok(())
    }
}

impl Space<'_> {
    fn name(&self) -> String {
        self.namespace.name().into()
    }

    /// Repeats `attempt` while it meets no leader, or a read fails for a passing cause.
    async fn persist<T, F: Future<Output = Result<T, Status>>>(
        &self,
        is_read: bool,
        attempt: impl Fn() -> F,
    ) -> Result<T, Status> {
        let mut deadline = None;
        loop {
            match attempt().await {
                Err(status)
                    if is_not_leader(&status) || is_read && status.code() == Code::Unavailable =>
                {
                    self.pause(*deadline.get_or_insert_with(Group::patience), status).await?;
                }
                outcome => return outcome,
            }
        }
    }

    /// Waits before another try, or else fails with what the last one means.
    async fn pause(&self, deadline: Instant, failure: Status) -> Result<(), Status> {
        let name = self.namespace.name();
        if self.seat.is_forwarded() {
            return Err(failure);
        } else if self.seat.member.shards.space(name) != Some(self.id) {
            self.seat.member.root.barrier().await?;
            return Err(self
                .seat
                .service
                .namespace(name)
                .err()
                .unwrap_or_else(|| created_anew(name)));
        } else if Instant::now() > deadline {
            return Err(if is_not_leader(&failure) { no_leader() } else { failure });
        }
        sleep(RETRY_PAUSE).await;
        Ok(())
    }

    fn route(&self, spot: Spot) -> Result<Route, Status> {
        self.seat.member.shards.route(self.id, spot).ok_or_else(not_leader)
    }

    /// The leader, if it is another node and this call may go there.
    fn elsewhere(&self, route: &Route) -> Result<u64, Status> {
        route
            .leader
            .filter(|&node| node != self.seat.member.id() && !self.seat.is_forwarded())
            .ok_or_else(not_leader)
    }

    /// One try at running `here` on the leader of the shard that has `key`.
    async fn on_leader<R, F>(
        &self,
        key: &[u8],
        method: Method,
        request: &(impl Message + Clone),
        here: impl FnOnce(Arc<Group>) -> F,
    ) -> Result<R, Status>
    where
        R: Message + Default,
        F: Future<Output = Result<R, Status>>,
    {
        let route = self.route(Spot::At(key))?;
        match route.local.clone().filter(|_| route.leader == Some(self.seat.member.id())) {
            Some(group) => here(group).await,
            None => Box::pin(self.seat.ask_leader(self.elsewhere(&route)?, method, request)).await,
        }
    }

    async fn source(&self, spot: Spot<'_>, may_be_stale: bool) -> Result<Source, Status> {
        let route = self.route(spot)?;
        if let Some(group) = &route.local {
            let view = timeout(FOLLOWER_TIME, group.view(spot, may_be_stale)).await;
            if let Ok(Ok(view)) = view {
                return Ok(Source::Here(view));
            }
        }
        self.elsewhere(&route).map(Source::Node)
    }
}
