//! Clients that race on a few keys with gets, puts, swaps and batches, and record what they saw.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Instant,
};

use bytes::Bytes;
use fastrand::Rng;
use tierkv_proto::{Client, Code, Result, Swap};
use tokio::task::JoinSet;

use super::{
    clients::{Clients, FAILOVER_LIMIT},
    history::{Finished, Recorder},
    model::{Answer, Call, KEYS, State, Value},
};
use crate::{
    rig::{PROBE, within},
    support::number,
};

pub const READS: &str = "checked reads";
pub const WRITES: &str = "checked writes";

#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// Never waits in a write, so a deposed leader always has a fresh read to answer.
    PinnedReader,
    PinnedWriter,
    Failover,
}

pub fn spawn(tasks: &mut JoinSet<()>, clients: &Arc<Clients>, rng: &mut Rng) -> Finished {
    let (recorder, finished) = Recorder::new();
    let recorder = Arc::new(recorder);
    let pinned =
        clients.pinned.iter().flat_map(|it| [(it, Role::PinnedReader), (it, Role::PinnedWriter)]);
    for (id, (client, role)) in (0..).zip(pinned.chain([(&clients.failover, Role::Failover); 2])) {
        let worker = Worker { id, role, client: client.clone(), rng: rng.fork(), writes: 0 };
        tasks.spawn(worker.run(clients.clone(), recorder.clone()));
    }
    finished
}

struct Worker {
    id: u32,
    role: Role,
    client: Client,
    rng: Rng,
    writes: u64,
}

impl Worker {
    async fn run(mut self, clients: Arc<Clients>, recorder: Arc<Recorder>) {
        let limit = if self.role == Role::Failover { FAILOVER_LIMIT } else { PROBE };
        let (mut seen, mut has_failed) = ([None; KEYS], false);
        while clients.pace(if has_failed { 50 } else { self.rng.u64(..10) }).await {
            // Writes to a node that is down would only fill the history with unknown outcomes.
            let call = self.choose(&seen, has_failed || self.role == Role::PinnedReader);
            let history = recorder.current();
            clients.live_history.fetch_max(history.number, SeqCst);
            let began = Instant::now();
            let outcome = within(limit, perform(&self.client, history.number, call)).await;
            has_failed = outcome.is_err();
            match outcome {
                Ok(answer) => {
                    history.record(self.id, began, call, Some(answer));
                    clients.count(if call.is_read() { READS } else { WRITES });
                    learn(&mut seen, call, answer);
                }
                Err(error) => {
                    clients.excuse(&error);
                    // With failover, an earlier attempt may have got through.
                    let is_refused =
                        error.code() == Code::ResourceExhausted && self.role != Role::Failover;
                    if is_refused {
                        clients.count("calls refused for lack of room");
                    } else if !call.is_read() {
                        history.record(self.id, began, call, None);
                        clients.count("checked writes with an unknown outcome");
                    }
                }
            }
        }
    }

    fn choose(&mut self, seen: &State, reads_only: bool) -> Call {
        self.writes += 1;
        let (key, fresh) = (self.rng.usize(..KEYS), self.writes * 100 + u64::from(self.id));
        let (expected, value) = (seen[key], (self.rng.u8(..8) > 0).then_some(fresh));
        match self.rng.u8(..if reads_only { 2 } else { 6 }) {
            0 => Call::Get { key },
            1 => Call::GetAll,
            2 => Call::Put { key, value },
            3 => Call::Swap { key, expected, value },
            4 => Call::Batch { tested: key, expected, value: fresh },
            _ => Call::Swap { key, expected, value: Some(fresh) },
        }
    }
}

/// Keeps the latest values, so that a fair share of conditions hold.
fn learn(seen: &mut State, call: Call, answer: Answer) {
    match (call, answer) {
        (_, Answer::FoundAll(state)) => *seen = state,
        (Call::Get { key }, Answer::Found(value))
        | (Call::Swap { key, .. }, Answer::Mismatch(value))
        | (Call::Put { key, value } | Call::Swap { key, value, .. }, Answer::Applied) => {
            seen[key] = value;
        }
        _ => {}
    }
}

/// What precedes the slash in the keys of a history. Later histories sort later.
pub fn stem(history: u64) -> String {
    format!("register-{history:08}")
}

pub async fn perform(client: &Client, history: u64, call: Call) -> Result<Answer> {
    let name = |key: usize| format!("{}/{key}", stem(history));
    let encode = |value: Value| value.map(|value| Bytes::from(value.to_string()));
    let decode = |bytes: Option<Bytes>| bytes.map(|bytes| number(&bytes) as u64);
    Ok(match call {
        Call::Get { key } => Answer::Found(decode(client.get(name(key)).await?)),
        Call::GetAll => {
            let values = client.multi_get([0, 1, 2].map(name)).await?;
            Answer::FoundAll(<[_; KEYS]>::try_from(values).unwrap().map(decode))
        }
        Call::Put { key, value } => {
            match encode(value) {
                Some(value) => client.put(name(key), value).await?,
                None => client.delete(name(key)).await?,
            };
            Answer::Applied
        }
        Call::Swap { key, expected, value } => {
            match client.compare_and_swap(name(key), encode(expected), encode(value)).await? {
                Swap::Done(_) => Answer::Applied,
                Swap::Mismatch(found) => Answer::Mismatch(decode(found)),
            }
        }
        Call::Batch { tested, expected, value } => {
            let mut batch = match encode(expected) {
                Some(expected) => client.batch().if_equals(name(tested), expected),
                None => client.batch().if_absent(name(tested)),
            };
            for key in (0..KEYS).filter(|&key| key != tested) {
                batch = batch.put(name(key), value.to_string());
            }
            let is_applied = batch.commit().await?.is_applied();
            if is_applied { Answer::Applied } else { Answer::ConditionFailed }
        }
    })
}
