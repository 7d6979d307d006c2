//! The figures of a node.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use super::Node;

/// All are zero until the node is a member. Counts are since its start.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// This node's number.
    pub node: u64,
    /// Whether it can answer reads and writes.
    pub ready: bool,
    /// Whether it leads.
    pub leader: bool,
    /// Whether it counts towards the quorum.
    pub voter: bool,
    /// Raft's term.
    pub term: u64,
    /// How many members there are.
    pub nodes: u64,
    /// How many of them answer this one.
    pub nodes_up: u64,
    /// The last entry that it has applied.
    pub applied_index: u64,
    /// Entries in its log after that one.
    pub apply_lag_entries: u64,
    /// For each node, how many entries fewer it has applied than the furthest.
    pub node_lag_entries: BTreeMap<u64, u64>,
    /// The size of its log.
    pub log_bytes: u64,
    /// The size of its shards' logs.
    pub shard_log_bytes: u64,
    /// New leaders that it has seen, after the first.
    pub elections: u64,
    /// Syncs of votes and entries.
    pub log_syncs: u64,
    /// The time that they took.
    pub log_sync_seconds: f64,
    /// Its replicas of shards.
    pub shard_replicas: u64,
    /// How many of them lead.
    pub shards_led: u64,
    /// Splits that it has led.
    pub splits: u64,
    /// Replicas that it has moved, added or removed, as their shard's leader.
    pub moves: u64,
    /// Snapshots that it has sent.
    pub snapshots_sent: u64,
    /// Snapshots that have replaced its data.
    pub snapshots_installed: u64,
}

impl Node {
    /// Its figures now.
    pub fn stats(&self) -> Stats {
        let Some(member) = self.member.get() else { return Stats::default() };
        let (status, root) = (member.status(), &member.root);
        let (shards, groups) = (&member.shards, member.shards.all());
        let all = || groups.iter().chain([root]);
        let own =
            status.nodes.iter().find(|node| node.id == member.id()).cloned().unwrap_or_default();
        let furthest = status.nodes.iter().map(|node| node.applied).max().unwrap_or(0);
        let (log_syncs, log_sync_seconds) = self.writer.syncs();
        Stats {
            node: member.id(),
            ready: self.is_ready(),
            leader: own.leader,
            voter: own.voter,
            term: status.term,
            nodes: status.nodes.len() as u64,
            nodes_up: status.nodes.iter().filter(|node| node.up).count() as u64,
            applied_index: own.applied,
            apply_lag_entries: root.log.span().end.saturating_sub(own.applied + 1),
            node_lag_entries: status
                .nodes
                .iter()
                .map(|it| (it.id, furthest - it.applied))
                .collect(),
            log_bytes: root.log.bytes(),
            shard_log_bytes: groups.iter().map(|it| it.log.bytes()).sum(),
            elections: root.figures.elections.load(Relaxed),
            log_syncs,
            log_sync_seconds,
            shard_replicas: groups.len() as u64,
            shards_led: shards.led().len() as u64,
            splits: shards.splits.load(Relaxed),
            moves: shards.moves.load(Relaxed),
            snapshots_sent: shards.snapshots_sent.load(Relaxed),
            snapshots_installed: shards.snapshots_installed.load(Relaxed)
                + all().map(|it| it.shared.snapshots_installed.load(Relaxed)).sum::<u64>(),
        }
    }
}
