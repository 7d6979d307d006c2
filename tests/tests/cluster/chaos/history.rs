//! Records calls in short histories, each on fresh keys, and has porcupine judge them as they end.

use std::{
    fmt,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use porcupine_rs::{CheckResult, Operation, check_operations_timeout};
use tokio::sync::mpsc;

use super::{
    clients::Clients,
    model::{Answer, Call, Registers},
    registers::perform,
};

const MOST_CALLS: usize = 400;
/// Each unknown outcome can double the checker's work.
const MOST_UNKNOWN: usize = 4;
const CHECK_LIMIT: Duration = Duration::from_secs(60);
const NEVER: i64 = i64::MAX;

type Calls = Vec<Operation<Registers>>;
pub type Finished = mpsc::UnboundedReceiver<(u64, Calls)>;

/// The calls on one set of keys. It goes to the checker when the last of them lets go of it.
pub struct History {
    pub number: u64,
    started: Instant,
    calls: Mutex<Calls>,
    checker: mpsc::UnboundedSender<(u64, Calls)>,
}

impl History {
    fn new(number: u64, checker: mpsc::UnboundedSender<(u64, Calls)>) -> Arc<Self> {
        Arc::new(Self { number, started: Instant::now(), calls: Mutex::default(), checker })
    }

    /// Notes a call that has just ended.
    pub fn record(&self, client: u32, began: Instant, call: Call, answer: Option<Answer>) {
        let time = |instant: Instant| (instant - self.started).as_nanos() as i64;
        let return_time = if answer.is_some() { time(Instant::now()) } else { NEVER };
        self.calls.lock().unwrap().push(Operation {
            client_id: Some(client),
            call_time: time(began),
            return_time,
            op: (call, answer),
            metadata: None,
        });
    }

    fn is_full(&self) -> bool {
        let calls = self.calls.lock().unwrap();
        calls.len() >= MOST_CALLS || unknown(&calls) >= MOST_UNKNOWN
    }
}

fn unknown(calls: &Calls) -> usize {
    calls.iter().filter(|call| call.return_time == NEVER).count()
}

impl Drop for History {
    fn drop(&mut self) {
        // The checker is gone once it has rejected a history.
        let _ = self.checker.send((self.number, std::mem::take(self.calls.get_mut().unwrap())));
    }
}

/// Hands out the history to which a new call belongs.
pub struct Recorder(Mutex<Arc<History>>);

impl Recorder {
    pub fn new() -> (Self, Finished) {
        let (sender, finished) = mpsc::unbounded_channel();
        (Self(Mutex::new(History::new(0, sender))), finished)
    }

    pub fn current(&self) -> Arc<History> {
        let mut current = self.0.lock().unwrap();
        if current.is_full() {
            *current = History::new(current.number + 1, current.checker.clone());
        }
        current.clone()
    }
}

/// A history that porcupine has shown not to be linearizable.
pub struct Rejected {
    number: u64,
    calls: Calls,
}

impl Rejected {
    pub fn headline(&self) -> String {
        format!("history {} of {} calls is not linearizable", self.number, self.calls.len())
    }
}

impl fmt::Display for Rejected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}:", self.headline())?;
        for Operation { client_id, call_time, return_time, op: (call, answer), .. } in &self.calls {
            let client = client_id.map_or("the last read".into(), |id| format!("client {id}"));
            let began = call_time / 1000;
            match answer {
                Some(answer) => {
                    writeln!(f, "{began}..{} µs, {client}: {call:?} {answer:?}", return_time / 1000)
                }
                None => writeln!(f, "{began}.. µs, {client}: {call:?} had no answer"),
            }?;
        }
        Ok(())
    }
}

pub struct Checker {
    clients: Arc<Clients>,
    finished: Finished,
}

impl Checker {
    pub fn new(clients: &Arc<Clients>, finished: Finished) -> Self {
        Self { clients: clients.clone(), finished }
    }

    /// Judges every history, until the recorder is dropped or one is rejected.
    pub async fn run(mut self) -> Result<(), Rejected> {
        let mut settled = Vec::new();
        while let Some((number, mut calls)) = self.finished.recv().await {
            // Without a last read, the loss of the last writes would go unseen.
            let last = self.read(number).await;
            if unknown(&calls) == 0 {
                settled.push((number, last));
            }
            calls.sort_by_key(|call| call.call_time);
            let times = calls.iter().flat_map(|call| [call.call_time, call.return_time]);
            let end = times.filter(|&time| time != NEVER).max().unwrap_or(0);
            calls.push(Operation {
                client_id: None,
                call_time: end + 1,
                return_time: end + 2,
                op: (Call::GetAll, Some(last)),
                metadata: None,
            });
            let check = move || (check_operations_timeout(&calls, CHECK_LIMIT), calls);
            match tokio::task::spawn_blocking(check).await.unwrap() {
                (CheckResult::Ok, _) => self.clients.count("histories found linearizable"),
                (CheckResult::Illegal, calls) => return Err(Rejected { number, calls }),
                (CheckResult::Unknown, _) => panic!("the checker timed out on history {number}"),
            }
        }
        for (number, last) in settled {
            assert_eq!(self.read(number).await, last, "history {number} changed after its end");
        }
        Ok(())
    }

    async fn read(&self, number: u64) -> Answer {
        self.clients.insist(|| perform(&self.clients.failover, number, Call::GetAll)).await
    }
}
