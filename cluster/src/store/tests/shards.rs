//! A node loses power at random points while its shards split, take snapshots and are erased.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use openraft::EntryPayload;
use openraft::storage::RaftStateMachine;
use tierkv::KeyRange;
use tierkv::fs::io::sim::{Crash, SimDisk};
use tierkv::replica::{Description, Replica, Sharding};

use super::{apply, carry, disk, open_replica};
use crate::base::pb::{command::Change, effect::Edit};
use crate::base::types::{Entry, Payload};
use crate::base::{codec, pb};
use crate::store::{
    Keys, LogWriter, Machine, Outgoing, State, erase, first_records, hash, put, seats, state_of,
};

const NAME: &str = "sharded";
const KEYS: u16 = 1000;

struct Node {
    replica: Replica,
    writer: Arc<LogWriter>,
    shards: BTreeMap<u64, Machine>,
}

impl Node {
    fn open(disk: &SimDisk) -> io::Result<Self> {
        let (replica, sharding) = (open_replica(disk)?, Some(Sharding::ByKey));
        replica
            .establish(&Description { name: NAME.into(), ttl: false, values: None, sharding })
            .map_err(io::Error::other)?;
        let mut node =
            Self { writer: LogWriter::start(replica.clone())?, replica, shards: BTreeMap::new() };
        node.open_seats().map(|()| node)
    }

    fn open_seats(&mut self) -> io::Result<()> {
        for seat in seats(&self.replica)? {
            if !self.shards.contains_key(&seat.group) {
                let position = State::load(&self.replica, Keys(seat.group))?
                    .progress
                    .position
                    .unwrap_or_default();
                let slice = self.replica.slice(NAME, position.into()).map_err(io::Error::other)?;
                let machine = Machine::open(
                    self.replica.clone(),
                    Keys(seat.group),
                    self.writer.clone(),
                    Some((slice, 1)),
                )?;
                self.shards.insert(seat.group, machine);
            }
        }
        Ok(())
    }

    fn state(&self, group: u64) -> State {
        self.shards[&group].0.state.borrow().clone()
    }

    fn hash(&self, group: u64) -> pb::HashResponse {
        hash(
            &self.shards[&group].0.image(),
            Keys(group),
            self.state(group).makeup.extent.as_ref(),
            || true,
        )
        .unwrap()
    }
}

/// A node that never fails, with every entry and the hash after it, by group and index.
struct Leader {
    node: Node,
    entries: BTreeMap<(u64, u64), Entry>,
    hashes: BTreeMap<(u64, u64), pb::HashResponse>,
}

impl Leader {
    fn new() -> Self {
        let mut node = Node::open(&disk(0)).unwrap();
        let progress = pb::Progress {
            applied: Some(pb::LogId { term: 1, node: 0, index: 1 }),
            ..Default::default()
        };
        let makeup =
            Arc::new(pb::Makeup { extent: Some(pb::Extent::default()), ..Default::default() });
        node.replica.write(&first_records(1, 1, &State { progress, makeup })).unwrap();
        node.open_seats().unwrap();
        Self { hashes: [((1, 1), node.hash(1))].into(), node, entries: BTreeMap::new() }
    }

    /// It splits only at multiples of 16, which bounds the number of shards.
    async fn write(&mut self, group: u64, rng: &mut fastrand::Rng) {
        let state = self.node.state(group);
        let (extent, index) = (state.makeup.extent.clone().unwrap(), state.index() + 1);
        let number = |key: &Bytes, otherwise| {
            key.first_chunk().map_or(otherwise, |it| u16::from_be_bytes(*it))
        };
        let keys = number(&extent.start, 0)..number(&extent.end, KEYS);
        let bytes = |key: u16| Bytes::copy_from_slice(&key.to_be_bytes());
        let mut command =
            pb::Command { term: 1, number: state.progress.commands + 1, ..Default::default() };
        let (middle, child) = (rng.u16(keys.clone()) & !15, self.node.shards.len() as u64 + 1);
        if middle > keys.start && rng.u8(..12) == 0 {
            command.change = Some(Change::Split(pb::Split { key: bytes(middle), child }));
        } else {
            let effect = |_| {
                let edit = (rng.u8(..4) > 0).then(|| Edit::Value(vec![rng.u8(..); 700].into()));
                pb::Effect { key: bytes(rng.u16(keys.clone())), edit, ..Default::default() }
            };
            command
                .writes
                .push(pb::Write { effects: (0..4).map(effect).collect(), ..Default::default() });
        }
        let log_id = pb::LogId { term: 1, node: 1, index }.into();
        let entry =
            Entry { log_id, payload: EntryPayload::Normal(Payload(codec::encode(&command))) };
        apply(self.node.shards.get_mut(&group).unwrap(), vec![entry.clone()]).await.unwrap();
        self.node.open_seats().unwrap();
        self.entries.insert((group, index), entry);
        for group in [group, child].into_iter().filter(|it| self.node.shards.contains_key(it)) {
            self.hashes.insert((group, index), self.node.hash(group));
        }
    }
}

/// Does what the cluster would with one shard, and says what that was.
async fn step(
    node: &mut Node,
    leader: &mut Leader,
    rng: &mut fastrand::Rng,
) -> (&'static str, io::Result<()>) {
    let group = rng.u64(1..=leader.node.shards.len() as u64);
    leader.write(group, rng).await;
    let Some(mut machine) = node.shards.get(&group).cloned() else {
        let extent = leader.node.state(group).makeup.extent.clone();
        let seat = async {
            if seats(&node.replica)?
                .iter()
                .all(|it| !it.extent.as_ref().unwrap().overlaps(extent.as_ref().unwrap()))
            {
                let seat = pb::Seat { group, replica: 1, epoch: 1, extent };
                node.writer.write(vec![put(Keys(group).seat(), &seat)]).await?;
            }
            node.open_seats()
        };
        return ("seat", seat.await);
    };
    let applied = node.state(group).index();
    match rng.u8(..10) {
        0 => ("erase", erase(&node.replica, group, node.shards.remove(&group).unwrap().0.slice())),
        choice if choice < 3 || applied == 0 => {
            let outgoing = Outgoing::of(&leader.node.shards[&group].0);
            let install = async {
                let data = carry(&outgoing, &machine)?;
                machine.install_snapshot(&state_of(&outgoing.summary).meta(), data).await
            };
            ("install", install.await)
        }
        _ => {
            let entries =
                leader.entries.range((group, applied + 1)..(group + 1, 0)).map(|it| it.1.clone());
            let outcome = apply(&mut machine, entries.collect()).await;
            ("apply", outcome.and_then(|()| node.open_seats()))
        }
    }
}

/// Each replica is what the leader's was at its index, none overlaps another, and no key is left over.
fn check(node: &Node, leader: &Leader) {
    let extents: Vec<_> =
        seats(&node.replica).unwrap().into_iter().map(|it| it.extent.unwrap()).collect();
    for (at, extent) in extents.iter().enumerate() {
        assert!(extents[..at].iter().all(|other| !other.overlaps(extent)), "{extents:?}");
    }
    let mut keys = 0;
    for &group in node.shards.keys().filter(|&&group| node.state(group).index() > 0) {
        let own = node.hash(group);
        assert_eq!(own, leader.hashes[&(group, node.state(group).index())], "shard {group}");
        keys += own.keys;
    }
    assert_eq!(
        node.replica.db().namespace(NAME).unwrap().scan(KeyRange::all()).count() as u64,
        keys
    );
}

#[tokio::test]
async fn shards_stay_whole_and_apart_through_power_losses() {
    let losses = std::env::var("TIERKV_DB_POWER_LOSSES").map_or(60, |it| it.parse().unwrap());
    let (mut leader, mut disk, mut rng) = (Leader::new(), disk(1), fastrand::Rng::with_seed(3));
    let mut tally = BTreeMap::<_, u64>::new();
    for _ in 0..losses {
        let mut node = Node::open(&disk).unwrap();
        check(&node, &leader);
        disk.crash_after(
            if rng.bool() { rng.u64(1..30) } else { rng.u64(1..600) },
            Crash::PowerLoss,
        );
        while !disk.has_crashed() {
            let (work, outcome) = step(&mut node, &mut leader, &mut rng).await;
            match disk.has_crashed() {
                true => *tally.entry(work).or_default() += 1,
                false => outcome.unwrap(),
            }
        }
        let after = disk.crash(Crash::PowerLoss);
        // So that the old process can end without delay.
        std::mem::replace(&mut disk, after).heal();
    }
    println!("power losses by work: {tally:?}, in {} shards", leader.node.shards.len());
    assert!(
        leader.node.shards.len() > 10
            && tally.contains_key("install")
            && tally.contains_key("apply"),
        "{tally:?}"
    );
}
