//! The root's leader records where the shards are, and has the balancer's orders carried out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use super::directory::Directory;
use super::{RETRY_PAUSE, Shards};
use crate::balance::{self, Order, Standing};
use crate::base::pb;
use crate::base::status::{is_not_leader, no_leader, not_leader};
use crate::group::{Lead, PATIENCE, Work};

const PERIOD: Duration = Duration::from_millis(500);
const LEAST_PAUSE: Duration = Duration::from_millis(50);
/// After an order has failed, its shard gets no other for this long.
const FAILURE_PAUSE: Duration = Duration::from_secs(2);
const MOST_IN_A_REPORT: usize = 256;

pub async fn run(shards: Arc<Shards>) {
    loop {
        shards.root.until(|lead| lead == Lead::Me).await;
        tokio::select! {
            () = shards.preside() => {}
            _ = shards.root.until(|lead| lead != Lead::Me) => {}
        }
    }
}

impl Shards {
    async fn preside(self: &Arc<Self>) {
        let (mut tasks, mut under_way) = (JoinSet::new(), BTreeMap::<u64, Order>::new());
        // So that every node has been heard from.
        let (mut news, settled) = (self.directory.subscribe(), Instant::now() + 2 * PERIOD);
        loop {
            while let Some(Ok(shard)) = tasks.try_join_next() {
                under_way.remove(&shard);
            }
            let directory = news.borrow_and_update().clone();
            self.report(&directory).await;
            if Instant::now() > settled && !directory.places.is_empty() {
                let old: Vec<_> = under_way.values().copied().collect();
                for order in balance::plan(
                    &self.standings(),
                    &for_balancer(&directory),
                    self.policy.replicas,
                    &old,
                ) {
                    under_way.insert(order.shard(), order);
                    tasks.spawn(self.clone().see_through(order));
                }
            }
            sleep(LEAST_PAUSE).await;
            tokio::select! {
                Some(Ok(shard)) = tasks.join_next() => drop(under_way.remove(&shard)),
                _ = news.changed() => {}
                () = sleep(PERIOD) => {}
            }
        }
    }

    async fn report(&self, directory: &Directory) {
        let makeup = self.root.shared.state.borrow().makeup.clone();
        let is_news = |shard: &&pb::Shard| {
            let space = shard.extent.as_ref().and_then(|it| makeup.spaces.get(&it.space));
            space.is_some_and(|it| {
                it.shards.get(&shard.group).is_none_or(|it| it.epoch < shard.epoch)
            })
        };
        let news = directory.places.values().map(|it| &it.shard).filter(is_news);
        let news: Vec<_> = news.take(MOST_IN_A_REPORT).cloned().collect();
        let lags = |node: u64, index| match self.peers.of(node, |it| it.vitals.swept) {
            _ if node == self.peers.me => self.swept.load(SeqCst) < index,
            swept => {
                swept.unwrap_or(0) < index
                    && makeup.roster.as_ref().is_some_and(|it| it.nodes.contains_key(&node))
            }
        };
        let is_over = |dropped: &&pb::Dropped| {
            let lagging = |it: &pb::Voters| {
                it.nodes.iter().filter(|&&node| lags(node, dropped.index)).count()
            };
            dropped.voters.iter().all(|it| lagging(it) <= it.nodes.len() / 2)
        };
        let report = pb::Report {
            shards: news,
            outlasted: makeup.dropped.iter().filter(is_over).map(|it| it.index).collect(),
        };
        if report != pb::Report::default() {
            let _ = timeout(PATIENCE, self.root.perform(Work::Report(report))).await;
        }
    }

    /// Every node of the roster.
    pub(crate) fn standings(&self) -> Vec<balance::Node> {
        let roster = self.root.shared.state.borrow().roster().cloned().unwrap_or_default();
        let own = (true, self.root.figures.is_full.load(Relaxed), Duration::ZERO);
        let node = |(id, node): (u64, pb::Node)| {
            let other = self.peers.of(id, |it| {
                let is_up = it.is_sound()
                    && !it.vitals.is_stopping
                    && !it.vitals.is_stalled
                    && it.vitals.applied > 0;
                (is_up, it.vitals.is_full, it.unsound_for())
            });
            let (is_up, is_full, down_for) =
                other.unwrap_or(if id == self.peers.me { own } else { Default::default() });
            let standing = match is_up {
                _ if node.is_leaving => Standing::Leaving { is_up },
                true if is_full => Standing::Full,
                true => Standing::Up,
                false if down_for > self.policy.dead_after => Standing::Dead,
                false => Standing::Down,
            };
            balance::Node { id, zone: node.addresses.unwrap_or_default().zone, standing }
        };
        roster.nodes.into_iter().map(node).collect()
    }

    /// Returns the order's shard, once the directory shows what has come of it.
    async fn see_through(self: Arc<Self>, order: Order) -> u64 {
        let (group, mut news) = (order.shard(), self.directory.subscribe());
        match self.give(order).await {
            Ok(shard) => {
                let shows = |it: &Arc<Directory>| {
                    it.places.get(&group).is_none_or(|place| match order {
                        Order::Lead { to, .. } => place.leader.is_some_and(|it| it.1 == to),
                        Order::Move { .. } => {
                            place.shard.epoch >= shard.epoch && place.leader.is_some()
                        }
                    })
                };
                let _ = timeout(FAILURE_PAUSE, news.wait_for(shows)).await;
                if matches!(order, Order::Move { .. }) {
                    tracing::info!(?order, "moved a replica");
                }
            }
            Err(status) => {
                tracing::info!(
                    ?order,
                    error = status.message(),
                    "a shard cannot be rearranged yet"
                );
                sleep(FAILURE_PAUSE).await;
            }
        }
        group
    }

    async fn give(self: &Arc<Self>, order: Order) -> Result<pb::Shard, Status> {
        let request = match order {
            Order::Lead { shard, to } => {
                pb::ReshapeRequest { group: shard, lead: to, ..Default::default() }
            }
            Order::Move { shard, add, remove } => pb::ReshapeRequest {
                group: shard,
                add: add.unwrap_or(0),
                remove: remove.unwrap_or(0),
                lead: 0,
            },
        };
        let mut deadline = None;
        loop {
            let outcome = match self.route_to(request.group).ok_or_else(no_leader)?.leader {
                Some(node) if node == self.peers.me => self.reshape(request).await,
                Some(node) => self
                    .peers
                    .control(node)?
                    .reshape(request)
                    .await
                    .map(tonic::Response::into_inner),
                None => Err(not_leader()),
            };
            match outcome {
                Err(status)
                    if is_not_leader(&status)
                        && Instant::now() < *deadline.get_or_insert(Instant::now() + PATIENCE) =>
                {
                    sleep(RETRY_PAUSE).await;
                }
                outcome => return outcome,
            }
        }
    }
}

fn for_balancer(directory: &Directory) -> Vec<balance::Shard> {
    let shards = directory.places.values().map(|place| balance::Shard {
        id: place.shard.group,
        namespace: place.shard.extent.as_ref().map_or(0, |it| it.space),
        bytes: place.bytes,
        voters: place.shard.voting_nodes(),
        leader: place.leader.map(|it| it.1),
    });
    shards.collect()
}
