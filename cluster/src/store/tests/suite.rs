//! openraft's own tests of a store.

use std::io;

use futures_util::Stream;
use openraft::StorageError;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};

use super::{carry, disk, open};
use crate::base::types::{LogId, SnapshotMeta, StoredMembership, Types};
use crate::store::{Log, Machine, Snapshot, State, Transfer};

/// The suite hands one machine's snapshot straight to another, with no network to stage it.
struct Staging(Machine);

impl RaftStateMachine<Types> for Staging {
    type SnapshotData = Transfer;
    type SnapshotBuilder = State;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        self.0.applied_state().await
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        self.0.apply(entries).await
    }

    async fn get_snapshot_builder(&mut self) -> State {
        self.0.get_snapshot_builder().await
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, data: Transfer) -> io::Result<()> {
        let Transfer::Outgoing(outgoing) = data else { panic!("it has no data") };
        self.0.install_snapshot(meta, carry(&outgoing, &self.0)?).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        self.0.get_current_snapshot().await
    }
}

struct Builder;

impl StoreBuilder<Types, Log, Staging> for Builder {
    async fn build(&self) -> Result<((), Log, Staging), StorageError<Types>> {
        let (log, machine) = open(&disk(0)).unwrap();
        Ok(((), log, Staging(machine)))
    }
}

#[tokio::test]
async fn openraft_s_storage_suite_passes() {
    Suite::test_all(Builder).await.unwrap();
}
