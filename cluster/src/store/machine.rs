//! The replica, as openraft's state machine.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use tierkv::replica::{Replica, Slice};

use super::install::{finish_installing, state_of};
use super::{Keys, LogWriter, Outgoing, Shared, Staged, State, apply, off_runtime};
use crate::base::codec;
use crate::base::types::{LogId, SnapshotMeta, StoredMembership, Types};

/// One write takes entries until it has this much.
const ROUND_BYTES: usize = 512 << 10;

/// A snapshot's data.
pub enum Transfer {
    /// The replica is durable by itself, so building a snapshot only says how far the log may be trimmed.
    Nothing,
    Outgoing(Box<Outgoing>),
    Incoming(Box<Staged>),
}

pub type Snapshot = openraft::type_config::alias::SnapshotOf<Types, Transfer>;

#[derive(Clone)]
pub struct Machine(pub Arc<Shared>);

impl Machine {
    /// Finishes installing a snapshot, if a crash interrupted that. A shard gives this replica's number too.
    pub fn open(
        replica: Replica,
        keys: Keys,
        writer: Arc<LogWriter>,
        shard: Option<(Slice, u64)>,
    ) -> io::Result<Self> {
        let state = State::load(&replica, keys)?;
        let shared = Shared::new(replica, keys, writer, state, shard);
        if let Some(state) = finish_installing(&shared)? {
            shared.note_namespaces();
            shared.state.send_replace(state);
        }
        Ok(Self(Arc::new(shared)))
    }
}

impl State {
    pub fn meta(&self) -> SnapshotMeta {
        SnapshotMeta { last_log_id: self.applied(), last_membership: self.membership() }
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Transfer;
    type SnapshotBuilder = State;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let state = self.0.state.borrow();
        Ok((state.applied(), state.membership()))
    }

    async fn apply<S>(&mut self, mut stream: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        loop {
            let (mut entries, mut responders, mut bytes) = (Vec::new(), Vec::new(), 0);
            while bytes < ROUND_BYTES
                && let Some((entry, responder)) = stream.try_next().await?
            {
                bytes += codec::weight(&entry);
                entries.push(entry);
                responders.push(responder);
            }
            if !entries.is_empty() {
                let shared = self.0.clone();
                let turn = match self.0.shard {
                    Some(_) => Some(self.0.writer.commons.appliers.acquire().await),
                    None => None,
                };
                let outcomes =
                    off_runtime(move || shared.change(|| apply::apply(&shared, entries))).await?;
                drop(turn);
                for (responder, is_valid) in responders.into_iter().zip(outcomes) {
                    responder.into_iter().for_each(|responder| responder.send(is_valid));
                }
            }
            if bytes < ROUND_BYTES {
                return Ok(());
            }
        }
    }

    async fn get_snapshot_builder(&mut self) -> State {
        self.0.state.borrow().clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, data: Transfer) -> io::Result<()> {
        let Transfer::Incoming(staged) = data else {
            return Err(io::Error::other("the snapshot to install has not been staged"));
        };

        let (alone, shared) = (self.0.shut_out_readers().await, self.0.clone());
        off_runtime(move || {
            shared.marks.send_replace(None);
            let installed = shared.change(|| staged.install(&shared, shared.writer.is_stopping()));
            // Half of a snapshot must never be read.
            let state = installed.inspect_err(|_| shared.forbid_reading())?;
            shared.note_namespaces();
            shared.snapshots_installed.fetch_add(1, Relaxed);
            // Whoever sees the new state may read at once, and no reader sees the old one.
            shared.state.send_modify(|old| {
                *old = state;
                drop(alone);
            });
            shared.writer.commons.changed.notify_one();
            Ok(())
        })
        .await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let outgoing = Outgoing::of(&self.0);
        let meta = state_of(&outgoing.summary).meta();
        Ok(meta
            .last_log_id
            .map(|_| Snapshot { meta, snapshot: Transfer::Outgoing(outgoing.into()) }))
    }
}

impl RaftSnapshotBuilder<Types> for State {
    type SnapshotData = Transfer;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        Ok(Snapshot { meta: self.meta(), snapshot: Transfer::Nothing })
    }
}
