//! Turns proposals into one command. Only here are conditions judged and the clock read.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use prost::Message;
use tierkv::replica::Planner;
use tierkv::{Batch, ErrorKind, KeyRange, MemoryReservation};
use tonic::Status;

use super::Group;
use super::work::{Decided, Proposal, Reply, Verdict, Work};
use crate::base::request::{REQUEST_WINDOW, Request};
use crate::base::status::not_leader;
use crate::base::{codec, pb};
use crate::net::Peer;

/// The longest that one command waits for followers to apply what they have.
const LAG_PATIENCE: Duration = Duration::from_secs(1);
/// A larger command makes room in the budget for its copies: in the log, and on the way to followers.
const LARGE_COMMAND_BYTES: usize = 1 << 20;

/// What a leader knows of the commands that it has proposed in one term.
pub struct Decider {
    group: Arc<Group>,
    planner: Planner,
    term: u64,
    commands: u64,
    generation: u64,
    generation_began: Instant,
    /// A time of the cluster, and when it was that. Time runs on from it even if the clocks go back.
    anchor: (u64, Instant),
    /// The answers in flight, each with its command's number.
    answers: HashMap<[u8; 16], (u64, pb::Answer)>,
}

/// A command, and those who wait for it.
pub struct Decision {
    pub command: Bytes,
    pub landmark: Landmark,
    pub waiters: Vec<Waiter>,
    pub room: Option<MemoryReservation>,
}

#[derive(Clone, Copy)]
pub struct Landmark {
    command: u64,
    sequence: u64,
    decided: Instant,
}

pub struct Waiter {
    pub reply: Reply,
    pub verdict: Verdict,
    pub held: Box<dyn Send>,
}

impl Decider {
    /// Everything in the log must have been applied.
    pub fn new(group: Arc<Group>, term: u64) -> Self {
        let (replica, progress) =
            (group.shared.replica.clone(), group.shared.state.borrow().progress);
        Self {
            anchor: (group.shared.position().time, Instant::now()),
            planner: Planner::new(replica, group.shared.slice()),
            term,
            commands: progress.commands,
            generation: progress.generation,
            generation_began: group.generation_began(),
            answers: HashMap::new(),
            group,
        }
    }

    /// Says that a command has been applied, and all before it.
    pub fn landed(&mut self, landmark: Landmark) {
        self.planner.settle(landmark.sequence);
        *self.group.figures.time_committed.lock() = Some(landmark.decided);
        self.answers.retain(|_, (command, _)| *command > landmark.command);
    }

    /// This may wait for the disk. It returns `None` if everybody has been answered already.
    pub fn decide(&mut self, proposals: Vec<Proposal>) -> Option<Decision> {
        let voters = self.group.voters();
        let started = Instant::now();
        while self.holds_up_majority(&voters, |it| it.vitals.is_behind).is_some()
            && started.elapsed() < LAG_PATIENCE
        {
            std::thread::sleep(Duration::from_millis(10));
        }
        let full = self.holds_up_majority(&voters, |it| it.vitals.is_full);
        let decided = Instant::now();
        let mut command = pb::Command {
            term: self.term,
            number: self.commands + 1,
            time_ms: self.now(&voters),
            sequence: self.planner.sequence(),
            ..Default::default()
        };
        let mut waiters = Vec::with_capacity(proposals.len());
        for Proposal { work, keys, request, reply, held } in proposals {
            match self.add(&mut command, work, keys, request, full) {
                // These say nothing about the data, so they need no proof of the lead.
                Ok(Verdict::Refused(error))
                    if matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::TooLarge) =>
                {
                    let _ = reply.send(Ok(Decided { verdict: Verdict::Refused(error), index: 0 }));
                }
                Ok(verdict) => waiters.push(Waiter { reply, verdict, held }),
                Err(status) => _ = reply.send(Err(status)),
            }
        }
        if waiters.is_empty() {
            return None;
        }
        // By this node's own steady clock, so that no jump in the time can shorten the window.
        if !self.group.is_shard() && self.generation_began.elapsed() > REQUEST_WINDOW {
            (command.forgets_answers, self.generation_began) = (true, Instant::now());
            self.generation += 1;
        }
        self.commands += 1;
        let (size, db) = (command.encoded_len(), self.group.shared.replica.db());
        let room = (size >= LARGE_COMMAND_BYTES)
            .then(|| db.reserve_memory((size * (1 + voters.len())) as u64));
        let landmark =
            Landmark { command: self.commands, sequence: self.planner.sequence(), decided };
        Some(Decision { command: codec::encode(&command), landmark, waiters, room })
    }

    fn add(
        &mut self,
        command: &mut pb::Command,
        work: Work,
        keys: Option<KeyRange>,
        request: Option<Request>,
        full: Option<u64>,
    ) -> Result<Verdict, Status> {
        // A split goes alone, and a command that did not follow it is void. So this holds when it is applied.
        let extent =
            keys.map(|keys| self.group.extent_of(&keys).ok_or_else(not_leader)).transpose()?;
        let known = request.map(|it| self.answer(&it)).transpose()?.flatten().unwrap_or_default();
        if let Some(sequence) = known.sequence {
            return Ok(Verdict::Applied(sequence, known.extent.as_ref().map(pb::Extent::range)));
        } else if request.is_some_and(|request| request.attempt < known.first_attempt) {
            return Err(Status::unknown("a later attempt at this write has overtaken this one"));
        }
        let (mut write, is_settling) = (pb::Write::default(), matches!(work, Work::Settle));
        let done = match work {
            Work::Write(batch) => {
                self.plan(&batch, command.time_ms, full)?.map(|it| write.effects = it)
            }
            other => {
                let change = self.group.change_for(other, &mut self.planner, command.time_ms)?;
                change.map(|it| command.change = it.or(command.change.take()))
            }
        };
        if let Err(error) = done {
            return Ok(Verdict::Refused(error));
        }
        let sequence = (!is_settling).then(|| self.planner.sequence());
        let keys = extent.as_ref().map(pb::Extent::range);
        if let Some(Request { id, attempt }) = request {
            let answer = pb::Answer { sequence, first_attempt: attempt, extent };
            self.answers.insert(id, (command.number, answer.clone()));
            (write.request, write.answer) = (Bytes::copy_from_slice(&id), Some(answer));
        }
        command.writes.extend((write != pb::Write::default()).then_some(write));
        Ok(sequence.map_or(Verdict::Nothing, |sequence| Verdict::Applied(sequence, keys)))
    }

    fn plan(
        &mut self,
        batch: &Batch,
        time: u64,
        full: Option<u64>,
    ) -> Result<tierkv::Result<Vec<pb::Effect>>, Status> {
        if let Some(node) = full.filter(|_| Planner::stores(batch)) {
            return Err(Status::resource_exhausted(format!(
                "No space left on device: the disk of node {node} is full, and no majority has room"
            )));
        }
        Ok(self.planner.plan(batch, time).map(|all| all.into_iter().map(Into::into).collect()))
    }

    fn answer(&self, request: &Request) -> Result<Option<pb::Answer>, Status> {
        match self.answers.get(&request.id) {
            Some((_, answer)) => Ok(Some(answer.clone())),
            None => self
                .group
                .shared
                .answer(self.generation, &request.id)
                .map_err(|it| Status::internal(it.to_string())),
        }
    }

    /// A follower that is `troubled`, if no majority can be had without one.
    fn holds_up_majority(&self, voters: &[u64], troubled: impl Fn(&Peer) -> bool) -> Option<u64> {
        let peers = &self.group.peers;
        let is_troubled =
            |node: &u64| peers.of(*node, |it| it.is_sound() && troubled(it)) == Some(true);
        let fine =
            voters.iter().filter(|node| peers.is_sound(**node) && !is_troubled(node)).count();
        voters.iter().copied().find(is_troubled).filter(|_| fine <= voters.len() / 2)
    }

    fn now(&mut self, voters: &[u64]) -> u64 {
        let offset = self.group.shared.position().offset;
        let steady = self.anchor.0 + self.anchor.1.elapsed().as_millis() as u64;
        match self.group.peers.agreed_time(voters).map(|time| time.saturating_add(offset)) {
            Some(agreed) if agreed > steady => {
                self.anchor = (agreed, Instant::now());
                agreed
            }
            _ => steady,
        }
    }
}
