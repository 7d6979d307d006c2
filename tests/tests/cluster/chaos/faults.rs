//! The kinds of fault. While a majority is well and connected, it must go on taking writes.

use std::time::Duration;

use rustix::process::Signal;
use tierkv_tests::eventually;

use super::nemesis::Nemesis;
use crate::rig::Cluster;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillLeader,
    KillFollower,
    KillAll,
    Terminate,
    PauseLeader,
    PauseFollower,
    IsolateLeader,
    IsolateAll,
    OneWayPartition,
    PartialPartition,
    SkewClock,
    FillOneDisk,
    FillAllDisks,
    TransferLeadership,
    ReplaceLiveNode,
    ReplaceDeadNode,
    SnapshotsInSuccession,
    DeathsWhileInstalling,
    /// For longer than `--dead-after`. It needs shards and a spare node, so it is not in `ALL`.
    StayDead,
}

impl Fault {
    pub const ALL: [Self; 18] = [
        Self::KillLeader,
        Self::KillFollower,
        Self::KillAll,
        Self::Terminate,
        Self::PauseLeader,
        Self::PauseFollower,
        Self::IsolateLeader,
        Self::IsolateAll,
        Self::OneWayPartition,
        Self::PartialPartition,
        Self::SkewClock,
        Self::FillOneDisk,
        Self::FillAllDisks,
        Self::TransferLeadership,
        Self::ReplaceLiveNode,
        Self::ReplaceDeadNode,
        Self::SnapshotsInSuccession,
        Self::DeathsWhileInstalling,
    ];

    /// All but those that need small disks, where none could be mounted.
    pub fn possible_in(cluster: &Cluster) -> Vec<Self> {
        let has_disks = cluster.nodes.iter().all(|node| node.disk.is_some());
        let needs_disks = |kind: &Self| matches!(kind, Self::FillOneDisk | Self::FillAllDisks);
        Self::ALL.into_iter().filter(|kind| has_disks || !needs_disks(kind)).collect()
    }
}

impl Nemesis<'_> {
    pub(super) async fn inflict(&mut self, fault: Fault) {
        let leader = self.cluster.leader().await;
        let followers = self.cluster.others(leader);
        let follower = followers[self.rng.usize(..followers.len())];
        let either = if self.rng.bool() { leader } else { follower };
        let [leader_id, follower_id, either_id] =
            [leader, follower, either].map(|index| self.cluster[index].id());
        self.cluster.note(format!(
            "{fault:?}: leader {leader_id}, follower {follower_id}, or if either will do {either_id}"
        ));
        match fault {
            Fault::KillLeader => self.kill(leader).await,
            Fault::KillFollower => self.kill(follower).await,
            Fault::KillAll => self.kill_all().await,
            Fault::Terminate => {
                self.cluster[either].stop();
                self.go_on_without(either).await;
                self.cluster[either].start();
            }
            Fault::PauseLeader => self.pause(leader).await,
            Fault::PauseFollower => self.pause(follower).await,
            Fault::IsolateLeader => {
                self.cluster.isolate(leader);
                self.go_on_without(leader).await;
            }
            Fault::IsolateAll => {
                followers.iter().for_each(|&index| self.cluster.isolate(index));
                tokio::time::sleep(Duration::from_millis(self.rng.u64(1000..5000))).await;
            }
            Fault::OneWayPartition => self.cut_one_way(either).await,
            Fault::PartialPartition => {
                // The third node still reaches both.
                self.cluster.network.cut_both_ways(leader_id, follower_id);
                tokio::time::sleep(Duration::from_secs(3)).await;
                self.go_on_without(follower).await;
            }
            Fault::SkewClock => self.skew_clock(follower).await,
            Fault::FillOneDisk => self.fill_disks(&[either]).await,
            Fault::FillAllDisks => {
                let all = self.cluster.indexes();
                self.fill_disks(&all).await;
            }
            Fault::TransferLeadership => {
                for index in [follower, leader].into_iter().chain(followers) {
                    self.make_leader(index).await;
                    tokio::time::sleep(Duration::from_millis(self.rng.u64(..300))).await;
                }
            }
            Fault::ReplaceLiveNode => self.replace_live_node(either).await,
            Fault::ReplaceDeadNode => self.replace_dead_node(either).await,
            Fault::SnapshotsInSuccession => self.snapshots_in_succession(follower).await,
            Fault::DeathsWhileInstalling => self.deaths_while_installing(follower).await,
            Fault::StayDead => self.stay_dead(either).await,
        }
    }

    async fn kill(&mut self, index: usize) {
        self.cluster[index].kill();
        // Sometimes it is back before it is missed.
        if self.rng.u8(..4) > 0 {
            self.go_on_without(index).await;
        }
        self.cluster[index].start();
    }

    async fn kill_all(&mut self) {
        self.cluster.nodes.iter().for_each(|node| node.server().signal(Signal::KILL));
        self.cluster.nodes.iter_mut().for_each(|node| node.kill());
        // All but one must have every answered write.
        let late = self.rng.usize(..self.cluster.nodes.len());
        self.cluster.others(late).into_iter().for_each(|index| self.cluster[index].start());
        self.go_on_without(late).await;
        self.cluster[late].start();
    }

    /// A leader wakes up deposed, with reads waiting in its sockets.
    async fn pause(&mut self, index: usize) {
        self.cluster[index].pause();
        self.go_on_without(index).await;
        if self.rng.bool() {
            // Then it cannot hear of its successor before it answers them.
            self.cluster.isolate(index);
        }
        self.cluster[index].resume();
        self.linger().await;
    }

    async fn cut_one_way(&mut self, index: usize) {
        let (network, id) = (self.cluster.network.clone(), self.cluster[index].id());
        let way = self.rng.choice(["send", "receive", "dial", "be dialled"]).unwrap();
        self.cluster.note(format!("  node {id} cannot {way}"));
        for other in self.cluster.others(index).into_iter().map(|it| self.cluster[it].id()) {
            match way {
                "send" => network.cut_one_way(id, other),
                "receive" => network.cut_one_way(other, id),
                "dial" => network.cut_dialling(id, other),
                _ => network.cut_dialling(other, id),
            }
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
        self.cluster.wait_for_a_write(&self.cluster.indexes()).await;
        self.linger().await;
    }

    async fn skew_clock(&mut self, index: usize) {
        let skew = self.rng.choice(["-3600000", "-10000", "10000", "3600000"]).unwrap();
        self.cluster.note(format!("  by {skew} ms"));
        self.cluster[index].stop();
        self.cluster[index].start_with(&[("TIERKV_TEST_CLOCK_SKEW_MS", skew)]);
        self.cluster.settle().await;
        // A node with such a clock may decline to lead, or step down.
        let outcome =
            self.cluster[index].client().await.transfer_leader(self.cluster[index].id()).await;
        self.cluster.note(format!("  asked to lead: {outcome:?}"));
        tokio::time::sleep(Duration::from_secs(3)).await;
        self.cluster.wait_for_a_write(&self.cluster.indexes()).await;
        self.cluster[index].stop();
        self.cluster[index].start();
    }

    async fn fill_disks(&mut self, indexes: &[usize]) {
        indexes.iter().for_each(|&index| self.cluster[index].disk.as_ref().unwrap().fill());
        tokio::time::sleep(Duration::from_secs(3)).await;
        if let &[only] = indexes {
            self.go_on_without(only).await;
        }
        for &index in indexes {
            self.cluster[index].disk.as_ref().unwrap().make_room();
            // A replica that cannot apply may stop.
            if !self.cluster[index].is_running() {
                self.cluster.note(format!("  node {} had stopped", self.cluster[index].id()));
                self.cluster[index].start();
            }
        }
    }

    /// Does nothing to a learner.
    async fn make_leader(&self, index: usize) {
        let (client, id) = (self.cluster[index].client().await, self.cluster[index].id());
        eventually(&format!("node {id} is made leader"), async || {
            let members = client.cluster_status().await.ok()?.nodes;
            if members.iter().any(|it| it.id == id && !it.voter) {
                return Some(());
            }
            client.transfer_leader(id).await.ok()
        })
        .await;
    }
}
