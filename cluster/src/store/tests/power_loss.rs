//! A follower loses power at random points while it votes, appends, applies, trims and installs.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{EntryPayload, LogIdOptionExt, RaftLogReader};
use tierkv::fs::io::sim::{Call, Crash, Fault, Rule, SimDisk};

use super::{KEYS, apply, carry, disk, open};
use crate::base::pb::{command::Change, effect::Edit};
use crate::base::types::{Entry, LogId, Payload, Vote};
use crate::base::{codec, pb};
use crate::store::{Log, Machine, Outgoing, hash, load, state_of};

/// The namespace `extra` is created at the start of each cycle, with TTL in every other, and dropped near its end.
const CYCLE: u64 = 40;
const DEPOSED: u64 = 9;

fn id(node: u64, index: u64) -> LogId {
    pb::LogId { term: 1, node, index }.into()
}

fn entry(index: u64) -> Entry {
    let mut rng = fastrand::Rng::with_seed(index);
    let mut command =
        pb::Command { term: 1, number: index + 1, time_ms: index, ..Default::default() };
    command.forgets_answers = index % 50 == 49;
    let (phase, ttl) = (index % CYCLE, (index / CYCLE).is_multiple_of(2));
    command.change = match phase {
        0 => Some(Change::Establish(pb::Namespace {
            name: "extra".into(),
            ttl,
            ..Default::default()
        })),
        35 => Some(Change::Drop("extra".into())),
        _ => None,
    };
    let effect = |_| {
        let (key, is_extra) = (rng.u8(..60), phase < 35 && rng.bool());
        let edit = match rng.u8(..12) {
            0 => None,
            1 => Some(Edit::DeleteUpTo(vec![key + 5].into())),
            _ => Some(Edit::Value(std::iter::repeat_with(|| rng.u8(..)).take(900).collect())),
        };
        let (namespace, expiry_ms) =
            (if is_extra { "extra" } else { "" }, (is_extra && ttl).then_some(index + 10));
        pb::Effect { namespace: namespace.into(), key: vec![key].into(), edit, expiry_ms }
    };
    let effects = (0..if command.change.is_some() { 0 } else { 3 }).map(effect).collect();
    let answer = Some(pb::Answer { sequence: Some(index), ..Default::default() });
    command.writes.push(pb::Write {
        effects,
        request: index.to_be_bytes().to_vec().into(),
        answer,
    });
    Entry { log_id: id(1, index), payload: EntryPayload::Normal(Payload(codec::encode(&command))) }
}

fn hash_of(machine: &Machine) -> Bytes {
    hash(&machine.0.replica.image(), KEYS, None, || true).unwrap().hash
}

/// A replica that never fails, and its hash after each entry.
struct Leader(Machine, Vec<Bytes>);

impl Leader {
    async fn reach(&mut self, index: u64) {
        while self.1.len() as u64 <= index {
            apply(&mut self.0, vec![entry(self.1.len() as u64)]).await.unwrap();
            self.1.push(hash_of(&self.0));
        }
    }
}

/// What the follower has said is durable.
#[derive(Default)]
struct Promises {
    term: u64,
    next_index: u64,
}

struct Follower {
    disk: SimDisk,
    log: Log,
    machine: Machine,
}

impl Follower {
    fn next_to_apply(&self) -> u64 {
        self.machine.0.state.borrow().applied().next_index()
    }

    async fn check(&mut self, promises: &Promises, leader: &mut Leader) -> Result<(), String> {
        let term = self.log.read_vote().await.unwrap().map_or(0, |vote| vote.leader_id.term);
        let (span, applied) = (self.log.span(), self.next_to_apply());
        let mut entries = self.log.try_get_log_entries(..).await.unwrap();
        if term < promises.term {
            return Err(format!("the vote went back from {} to {term}", promises.term));
        } else if span.start > applied || !entries.iter().map(|it| it.log_id.index).eq(span.clone())
        {
            return Err(format!("the log {span:?} has a hole, with {applied} next to apply"));
        }
        entries.retain(|it| it.log_id.leader_id.node_id != DEPOSED && it.log_id.index >= applied);
        apply(&mut self.machine, entries).await.unwrap();
        let end = self.next_to_apply();
        if end < promises.next_index {
            return Err(format!("entries {end} to {} were lost", promises.next_index));
        }
        let Some(last) = end.checked_sub(1) else {
            return self.log.truncate_after(None).await.map_err(|it| it.to_string());
        };
        // As openraft would.
        self.log.truncate_after(Some(id(1, last))).await.unwrap();
        if self.log.span().end < end {
            self.log.purge(id(1, last)).await.unwrap();
        }
        leader.reach(last).await;
        (hash_of(&self.machine) == leader.1[last as usize])
            .then_some(())
            .ok_or(format!("the data differs at {last}"))
    }

    /// Returns what it was doing.
    async fn step(
        &mut self,
        rng: &mut fastrand::Rng,
        promises: &mut Promises,
        leader: &mut Leader,
    ) -> (&'static str, io::Result<()>) {
        let (mut term, mut end, applied) =
            (promises.term, self.log.span().end, self.next_to_apply());
        let (work, outcome) = match rng.u8(..16) {
            0 | 1 => {
                term += 1;
                ("vote", self.log.save_vote(&Vote::new(term, 1)).await)
            }
            2 => {
                let stray = Entry { log_id: id(DEPOSED, end), payload: EntryPayload::Blank };
                let _ = self.log.blocking_append([stray]).await;
                ("truncate", self.log.truncate_after(end.checked_sub(1).map(|it| id(1, it))).await)
            }
            3 | 4 if applied > 0 => ("purge", self.log.purge(id(1, applied - 1)).await),
            5 => {
                leader.reach(end + rng.u64(1..50)).await;
                end = leader.1.len() as u64;
                ("install", self.install(&Outgoing::of(&leader.0.0)).await)
            }
            6..=9 => (
                "apply",
                async {
                    apply(&mut self.machine, self.log.try_get_log_entries(applied..).await?).await
                }
                .await,
            ),
            _ => {
                let new = end..end + rng.u64(1..8);
                end = new.end;
                ("append", self.log.blocking_append(new.map(entry)).await.map_err(io::Error::other))
            }
        };
        if outcome.is_ok() && !self.disk.has_crashed() {
            *promises = Promises { term, next_index: end };
        }
        (work, outcome)
    }

    async fn install(&mut self, outgoing: &Outgoing) -> io::Result<()> {
        let meta = state_of(&outgoing.summary).meta();
        self.machine.install_snapshot(&meta, carry(outgoing, &self.machine)?).await?;
        self.log.purge(meta.last_log_id.unwrap()).await
    }
}

/// Returns how often the power failed during each kind of work.
async fn run(losses: u64, skips_syncs: bool) -> Result<BTreeMap<&'static str, u64>, String> {
    let (mut leader, mut disk) = (Leader(open(&disk(0)).unwrap().1, Vec::new()), disk(1));
    let (mut promises, mut tally, mut rng) =
        (Promises::default(), BTreeMap::new(), fastrand::Rng::with_seed(2));
    for loss in 0..=losses {
        let (log, machine) = open(&disk).map_err(|error| format!("after loss {loss}: {error}"))?;
        let mut follower = Follower { disk: disk.clone(), log, machine };
        follower
            .check(&promises, &mut leader)
            .await
            .map_err(|it| format!("after loss {loss}: {it}"))?;
        assert!(load::<pb::Intent>(&follower.machine.0.replica, &KEYS.intent()).unwrap().is_none());
        if skips_syncs {
            disk.inject(Rule::new(Fault::Skipped).on(&[Call::Sync]));
        }
        // Installing makes far more changes than the rest, which would otherwise seldom be hit.
        disk.crash_after(
            if rng.bool() { rng.u64(1..30) } else { rng.u64(1..900) },
            Crash::PowerLoss,
        );
        while !disk.has_crashed() {
            let (work, outcome) = follower.step(&mut rng, &mut promises, &mut leader).await;
            match disk.has_crashed() {
                true => *tally.entry(work).or_default() += 1,
                false => outcome.unwrap(),
            }
        }
        let after = disk.crash(Crash::PowerLoss);
        // So that the old process can end without delay.
        std::mem::replace(&mut disk, after).heal();
    }
    Ok(tally)
}

#[tokio::test]
async fn what_a_follower_has_promised_survives_power_losses() {
    let losses = std::env::var("TIERKV_DB_POWER_LOSSES").map_or(60, |it| it.parse().unwrap());
    let tally = run(losses, false).await.unwrap();
    println!("power losses by work: {tally:?}");
    assert!(
        ["vote", "append", "apply", "install"].iter().all(|it| tally.contains_key(it)),
        "{tally:?}"
    );
}

#[tokio::test]
async fn the_check_fails_on_a_disk_that_skips_syncs() {
    assert!(run(20, true).await.is_err());
}
