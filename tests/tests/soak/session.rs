//! What the clients share during one phase of a lap.

use std::{cell::Cell, time::Instant};

use tierkv_proto::{Client, Code, Error, Result};
use tierkv_tests::{PATIENCE, Server};

use crate::{
    calls::Call,
    recorder::{Phase, Recorder},
};

pub struct Session<'a> {
    pub client: Client,
    pub server: &'a Server,
    pub recorder: &'a Recorder,
    pub phase: Phase,
    pub is_ending: Cell<bool>,
    is_killed: Cell<bool>,
}

impl<'a> Session<'a> {
    pub async fn connect(server: &'a Server, recorder: &'a Recorder, phase: Phase) -> Self {
        let client = server.client().await.with_timeout(PATIENCE);
        let (is_ending, is_killed) = Default::default();
        Self { client, server, recorder, phase, is_ending, is_killed }
    }

    /// Records how long `call` takes, if it succeeds.
    pub async fn timed<T>(&self, kind: Call, call: impl Future<Output = Result<T>>) -> Result<T> {
        let started = Instant::now();
        let answer = call.await?;
        self.recorder.note_call(kind, started.elapsed());
        Ok(answer)
    }

    pub fn sample(&self) {
        if !self.is_killed.get() {
            self.recorder.sample(self.server, self.phase);
        }
    }

    /// Kills the server under the calls that are in progress.
    pub fn kill(&self) {
        self.sample();
        self.is_killed.set(true);
        self.server.signal(rustix::process::Signal::KILL);
    }

    /// Whether the call failed for lack of space, while the disk was meant to be full.
    pub fn is_out_of_space(&self, error: &Error) -> bool {
        self.phase == Phase::FullDisk
            && (error.code() == Code::ResourceExhausted || error.message().contains("No space"))
    }

    /// Deleting is the user's way out of a full disk, so it is never to be refused.
    pub fn note_failed_delete(&self, error: &Error) {
        if self.is_out_of_space(error) {
            self.recorder.note_fault("a delete on a full disk", format!("was refused: {error}"));
        }
    }

    /// Panics unless a kill or a full disk explains the failure.
    pub fn excuse(&self, who: &str, outcome: Result<()>) {
        let Err(error) = outcome else { return };
        let is_cut_off = matches!(error.code(), Code::Unavailable | Code::Cancelled);
        let is_excused = (self.is_killed.get() && is_cut_off) || self.is_out_of_space(&error);
        assert!(is_excused, "a call of {who} failed in the phase {:?}: {error}", self.phase);
    }
}
