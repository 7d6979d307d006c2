//! Where a cluster's shards are, and whether they are whole.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tierkv_proto::{
    Client,
    v1::{Shard, Sharding, sharding::Prefix},
};
use tierkv_tests::PATIENCE;

use super::{Cluster, VOTERS, until_ok, within};

/// A key's prefix ends with its first slash.
pub fn by_slash() -> Sharding {
    Sharding { prefix: Some(Prefix::PrefixSeparator(Bytes::from_static(b"/"))) }
}

/// Creates a sharded namespace whose keys may expire, and returns a client of it.
pub async fn create_sharded(client: &Client, name: &str, sharding: Sharding) -> Client {
    let created = client.create_sharded_namespace(name, true, sharding).await;
    created.unwrap_or_else(|error| panic!("creating {name}: {error}"));
    client.with_namespace(name)
}

/// A line for each shard.
pub fn describe(shards: &[Shard]) -> String {
    let line = |it: &Shard| {
        let Shard { namespace, start, end, leader, voters, bytes, .. } = it;
        format!("\n{namespace} {start:?}..{end:?}: {bytes} bytes on {voters:?}, led by {leader}")
    };
    shards.iter().map(line).collect()
}

/// Asserts that `shards`, in their order, cover each key of each of their namespaces once.
fn assert_tile(shards: &[Shard]) {
    for run in shards.chunk_by(|one, next| one.namespace == next.namespace) {
        let has_both_ends = run[0].start.is_empty() && run[run.len() - 1].end.is_empty();
        let meet = |pair: &[Shard]| pair[0].end == pair[1].start && pair[0].start < pair[1].start;
        let tile = has_both_ends && run.windows(2).all(meet);
        assert!(tile, "the shards do not tile the key space:{}", describe(run));
    }
}

impl Cluster {
    /// Waits until `holds` is true of all shards, as the root group's leader knows them.
    pub async fn wait_for_shards(
        &self,
        what: &str,
        holds: impl Fn(&[Shard]) -> bool,
    ) -> Vec<Shard> {
        until_ok(what, async || {
            let Some(status) = self[self.leader().await].status().await else {
                return Err("the leader gives no status".to_owned());
            };
            if holds(&status.shards) { Ok(status.shards) } else { Err(describe(&status.shards)) }
        })
        .await
    }

    /// Waits until each shard has its leader and voters, and nothing has changed for `quiet`.
    pub async fn wait_for_rest(&self, quiet: Duration) -> Vec<Shard> {
        let voters = VOTERS.min(self.nodes.len());
        let is_whole = |it: &Shard| it.leader != 0 && it.voters.len() == voters;
        let (mut known, mut since) = (Vec::<Shard>::new(), Instant::now());
        until_ok("the shards come to rest", async || {
            let are_whole = |all: &[Shard]| !all.is_empty() && all.iter().all(is_whole);
            let shards = self.wait_for_shards("every shard is whole", are_whole).await;
            let places = Vec::from_iter(shards.iter().map(|it| Shard { bytes: 0, ..it.clone() }));
            if places != known {
                (known, since) = (places, Instant::now());
            }
            if since.elapsed() >= quiet { Ok(shards) } else { Err(describe(&shards)) }
        })
        .await
    }

    /// Waits until a node that is down holds no shard, and others have taken its place.
    pub async fn wait_until_replaced(&self, index: usize) {
        let id = self[index].id();
        let is_replaced = |it: &Shard| it.voters.len() == VOTERS && !it.voters.contains(&id);
        let what = format!("the replicas of node {id} are replaced");
        self.wait_for_shards(&what, |all| !all.is_empty() && all.iter().all(is_replaced)).await;
    }

    /// Asserts that the shards tile each sharded namespace, and that their replicas are equal.
    /// Returns how many shards and keys that is.
    pub async fn assert_shards_agree(&self) -> (usize, u64) {
        let client = self[self.leader().await].client().await;
        let compared = until_ok("every replica of every shard is compared", async || {
            let verified = within(PATIENCE, client.verify_replicas()).await;
            let compared = verified.map_err(|error| error.to_string())?.shards;
            // A shard that is moving may have a problem for a moment.
            let troubled =
                compared.iter().find(|it| it.replicas.iter().any(|it| !it.problem.is_empty()));
            if let Some(troubled) = troubled {
                return Err(format!("{troubled:?}"));
            }
            Ok(compared)
        })
        .await;

        let shards = Vec::from_iter(compared.iter().map(|it| it.shard.clone().unwrap()));
        assert_tile(&shards);
        let namespaces = client.namespaces().await.unwrap();
        let sharded = namespaces.iter().filter(|it| it.sharding.is_some());
        assert_eq!(
            BTreeSet::from_iter(shards.iter().map(|it| &it.namespace)),
            BTreeSet::from_iter(sharded.map(|it| &it.name)),
            "the namespaces that were compared, and those that are sharded"
        );
        for (hashes, shard) in compared.iter().zip(&shards) {
            let nodes = BTreeSet::from_iter(hashes.replicas.iter().map(|it| it.node));
            let has_all = !nodes.is_empty() && shard.voters.iter().all(|id| nodes.contains(id));
            assert!(has_all, "a voter was not compared: {hashes:?}");
            let first = &hashes.replicas[0];
            let are_equal =
                hashes.replicas.iter().all(|it| it.hash == first.hash && it.keys == first.keys);
            assert!(are_equal && first.hash.len() == 32, "the replicas differ: {hashes:?}");
        }
        (shards.len(), compared.iter().map(|it| it.replicas[0].keys).sum())
    }
}
