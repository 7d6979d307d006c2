//! Which node leads each shard, and the connections to those nodes.
//!
//! All of this is a hint, since any member answers for any key. No call waits for it. A call goes
//! to a leader only if that node has lately answered, and has said that it is the node in question.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use tokio::time::{Instant, timeout};
use tonic::{Code, transport::Channel};

use super::{
    Client, Route,
    call::{Target, stub},
    members::Members,
};
use crate::{Result, v1};

/// How long a table is used before a call has it refreshed.
const FRESH_FOR: Duration = Duration::from_secs(2);
/// The same for a namespace that is not sharded. Only a namesake of it could be.
const UNSHARDED_FRESH_FOR: Duration = Duration::from_secs(30);
const REFRESH_AFTER_FAILURE: Duration = Duration::from_millis(100);
/// For listing the shards, and for checking a node.
const ASK_TIMEOUT: Duration = Duration::from_secs(3);
/// A node that last answered longer ago gets no calls until it has been checked again.
const TRUSTED_FOR: Duration = Duration::from_secs(10);
/// Tables and connections that are not used for this long are dropped.
const KEPT_FOR: Duration = Duration::from_secs(60);
/// Calls to further namespaces and nodes go through the endpoints.
const MOST_TABLES: usize = 1024;
const MOST_NODES: usize = 128;

/// Makes a lazy connection to `HOST:PORT`, with the settings of the client's endpoints.
pub(super) type Dial = Box<dyn Fn(&str) -> Result<Channel> + Send + Sync>;

pub(super) struct Routing {
    dial: Dial,
    state: Mutex<State>,
}

/// The node that is thought to lead a key's shard.
pub(super) struct Leader {
    pub(super) node: u64,
    pub(super) target: Target,
}

struct State {
    tables: HashMap<String, Table>,
    nodes: HashMap<u64, Node>,
    swept_at: Instant,
}

struct Table {
    /// Each shard's first key and leader, in order. Empty if the namespace is not sharded.
    shards: Vec<(Bytes, u64)>,
    /// The first call after this has the table refreshed.
    due: Instant,
    is_refreshing: bool,
}

struct Node {
    address: String,
    target: Target,
    /// When its last check began.
    checked_at: Instant,
    /// When it last passed one. `None` after a failure.
    answered_at: Option<Instant>,
}

impl Client {
    /// Where a call about `key` is best sent, if that is known. It never waits.
    pub(super) fn leader_of(&self, namespace: &str, key: &[u8]) -> Option<Leader> {
        let Route::Cluster(members) = &self.route else { return None };
        // The default namespace is never sharded.
        if matches!(namespace, "" | "default") {
            return None;
        }
        let (leader, is_due) = {
            let (mut state, now) = (members.routing.state(), Instant::now());
            (state.leader(namespace, key, now), state.begin_refresh(namespace, now))
        };
        if is_due {
            let client = self.with_namespace(namespace).with_timeout(ASK_TIMEOUT);
            members.runtime.spawn(refresh(client, members.clone()));
        }
        leader
    }
}

async fn refresh(client: Client, members: Arc<Members>) {
    let listed = client.list_shards().await;
    members.routing.state().end_refresh(&client.namespace, &listed, Instant::now());
    let shards = listed.iter().flatten().filter(|shard| shard.leader != 0);
    let leaders: BTreeMap<_, _> = shards.map(|it| (it.leader, &it.leader_address)).collect();
    for (node, address) in leaders {
        if let Some(channel) = members.routing.begin_check(&members, node, address) {
            members.runtime.spawn(check(members.clone(), node, channel));
        }
    }
}

/// An address may lead elsewhere from here, so nothing but this goes to it until it has answered.
async fn check(members: Arc<Members>, node: u64, channel: Channel) {
    let answer = timeout(ASK_TIMEOUT, stub(channel).locate(v1::LocateRequest {})).await;
    let answer = answer.ok().and_then(|it| it.ok()).map(tonic::Response::into_inner);
    let is_right = answer.is_some_and(|it| it.node == node && members.prober.is_member(&it));
    if let Some(node) = members.routing.state().nodes.get_mut(&node) {
        node.answered_at = is_right.then(Instant::now);
    }
}

impl Routing {
    pub(super) fn new(dial: Dial) -> Self {
        Self { dial, state: Mutex::new(State::new(Instant::now())) }
    }

    /// Keeps calls away from `node` until it has been checked again.
    pub(super) fn suspect(&self, node: u64) {
        self.state().suspect(node, Instant::now());
    }

    /// Drops what is known of a namespace, which has just been made anew.
    pub(super) fn forget(&self, namespace: &str) {
        self.state().tables.remove(namespace);
    }

    /// The connection on which to check a node, if that is due.
    fn begin_check(&self, members: &Members, id: u64, address: &str) -> Option<Channel> {
        let (member, now) = (members.prober.member_of(id), Instant::now());
        {
            let mut state = self.state();
            let is_full = state.nodes.len() >= MOST_NODES;
            match state.nodes.get_mut(&id) {
                Some(node) if node.address == address && node.target.member == member => {
                    let is_due = now >= node.checked_at + FRESH_FOR / 2;
                    node.checked_at = if is_due { now } else { node.checked_at };
                    return is_due.then(|| node.target.channel.clone());
                }
                None if is_full => return None,
                _ => {}
            }
        }
        // Not under the lock, since TLS may read the system's certificates.
        let channel = match member {
            Some(member) => members.prober.channel(member),
            None => (self.dial)(address).ok()?,
        };
        let target = Target { channel: channel.clone(), member };
        let node = Node { address: address.into(), target, checked_at: now, answered_at: None };
        self.state().nodes.insert(id, node);
        Some(channel)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn new(now: Instant) -> Self {
        Self { tables: HashMap::new(), nodes: HashMap::new(), swept_at: now }
    }

    fn leader(&self, namespace: &str, key: &[u8], now: Instant) -> Option<Leader> {
        let shards = &self.tables.get(namespace)?.shards;
        let (_, id) = shards[..shards.partition_point(|(start, _)| **start <= *key)].last()?;
        let node = self.nodes.get(id)?;
        (now < node.answered_at? + TRUSTED_FOR)
            .then(|| Leader { node: *id, target: node.target.clone() })
    }

    /// Whether the caller is to refresh the table, and then call `end_refresh`.
    fn begin_refresh(&mut self, namespace: &str, now: Instant) -> bool {
        if now >= self.swept_at + FRESH_FOR {
            self.swept_at = now;
            self.tables.retain(|_, table| now < table.due + KEPT_FOR);
            self.nodes.retain(|_, node| now < node.checked_at + KEPT_FOR);
        }
        if let Some(table) = self.tables.get_mut(namespace) {
            return now >= table.due && !std::mem::replace(&mut table.is_refreshing, true);
        }
        let has_room = self.tables.len() < MOST_TABLES;
        if has_room {
            let table = Table { shards: Vec::new(), due: now, is_refreshing: true };
            self.tables.insert(namespace.into(), table);
        }
        has_room
    }

    fn end_refresh(&mut self, namespace: &str, listed: &Result<Vec<v1::Shard>>, now: Instant) {
        let Some(table) = self.tables.get_mut(namespace) else { return };
        let (shards, fresh_for) = match listed.as_deref().map_err(|error| error.code()) {
            Ok([]) | Err(Code::Unimplemented) => (Vec::new(), UNSHARDED_FRESH_FOR),
            Ok(all) => (all.iter().map(|it| (it.start.clone(), it.leader)).collect(), FRESH_FOR),
            Err(Code::NotFound) => (Vec::new(), FRESH_FOR),
            Err(_) => (std::mem::take(&mut table.shards), FRESH_FOR),
        };
        *table = Table { shards, due: now + fresh_for, is_refreshing: false };
    }

    fn suspect(&mut self, id: u64, now: Instant) {
        if self.nodes.get_mut(&id).and_then(|node| node.answered_at.take()).is_none() {
            return;
        }
        for table in self.tables.values_mut().filter(|it| it.shards.iter().any(|it| it.1 == id)) {
            table.due = table.due.min(now + REFRESH_AFTER_FAILURE);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    /// The namespace `n`, whose keys below `m` are led by node 1 and the rest by node 2.
    fn two_shards(now: Instant) -> State {
        let mut state = State::new(now);
        assert!(state.begin_refresh("n", now));
        let shard = |start: &'static str, leader| v1::Shard {
            start: start.into(),
            leader,
            ..Default::default()
        };
        state.end_refresh("n", &Ok(vec![shard("", 1), shard("m", 2)]), now);
        for id in [1, 2] {
            let channel = Channel::from_static("http://127.0.0.1:1").connect_lazy();
            let (address, target) = (String::new(), Target { channel, member: None });
            state
                .nodes
                .insert(id, Node { address, target, checked_at: now, answered_at: Some(now) });
        }
        state
    }

    fn leaders(state: &State, now: Instant) -> [Option<u64>; 4] {
        ["", "lz", "m", "z"].map(|key| state.leader("n", key.as_bytes(), now).map(|it| it.node))
    }

    #[tokio::test]
    async fn a_key_goes_to_its_leader_while_that_has_lately_answered() {
        let now = Instant::now();
        let state = two_shards(now);
        assert_eq!(leaders(&state, now), [Some(1), Some(1), Some(2), Some(2)]);
        assert_eq!(leaders(&state, now + TRUSTED_FOR), [None; 4]);
    }

    #[tokio::test]
    async fn a_failure_turns_calls_away_from_one_node_and_brings_one_early_refresh() {
        let now = Instant::now();
        let mut state = two_shards(now);
        assert!(!state.begin_refresh("n", now + REFRESH_AFTER_FAILURE));
        state.suspect(2, now);
        assert!(state.begin_refresh("n", now + REFRESH_AFTER_FAILURE));
        assert!(!state.begin_refresh("n", now + REFRESH_AFTER_FAILURE));
        state.end_refresh("n", &Err(Error::new(Code::Unavailable, "")), now);
        assert_eq!(leaders(&state, now), [Some(1), Some(1), None, None]);
    }

    #[test]
    fn plain_namespaces_and_old_servers_are_seldom_asked() {
        for listed in [Ok(Vec::new()), Err(Error::new(Code::Unimplemented, ""))] {
            let now = Instant::now();
            let mut state = State::new(now);
            assert!(state.begin_refresh("n", now));
            state.end_refresh("n", &listed, now);
            assert!(!state.begin_refresh("n", now + UNSHARDED_FRESH_FOR / 2));
            assert!(state.begin_refresh("n", now + UNSHARDED_FRESH_FOR));
        }
    }

    #[tokio::test]
    async fn tables_are_bounded_and_unused_ones_make_room() {
        let now = Instant::now();
        let mut state = two_shards(now);
        for number in 0..2 * MOST_TABLES {
            state.begin_refresh(&number.to_string(), now);
        }
        assert_eq!(state.tables.len(), MOST_TABLES);
        assert!(state.begin_refresh("new", now + 2 * KEPT_FOR));
        assert_eq!((state.tables.len(), state.nodes.len()), (1, 0));
    }
}
