//! Much data at once, which is then given up. Its namespaces are idle afterwards, so no later write
//! sets off the compaction that would free its space.

use std::{fs, time::Duration};

use fastrand::Rng;
use tierkv_proto::Result;
use tierkv_tests::SmallDisk;

use crate::{
    MIB,
    model::{ALL_KEYS, Change, Key, Value},
    session::Session,
    table::Table,
    verdict::{self, DEAD_BYTES_ALLOWED},
};

/// Any one import that stays on the disk is more than the verdict allows.
const IMPORT_BYTES: u64 = DEAD_BYTES_ALLOWED + 8 * MIB;
const ROW_BYTES: usize = 16 << 10;
const ROWS_A_BATCH: usize = 32;
/// What the database is left to fill.
const ROOM: u64 = 96 * MIB;

pub struct Bulk {
    deleted_by_range: Table,
    deleted_by_key: Table,
    expiring: Table,
    rng: Rng,
    next: Key,
}

impl Bulk {
    pub async fn create(session: &Session<'_>, rng: Rng) -> Self {
        let mut bulk = Self {
            deleted_by_range: Table::new("import-range"),
            deleted_by_key: Table::new("import-keys"),
            expiring: Table::with_ttl("import-ttl", Duration::from_secs(3)),
            rng,
            next: 0,
        };
        for table in bulk.tables() {
            table.create(session).await.unwrap();
        }
        bulk
    }

    pub fn tables(&mut self) -> [&mut Table; 3] {
        [&mut self.deleted_by_range, &mut self.deleted_by_key, &mut self.expiring]
    }

    fn rows(&mut self) -> Vec<Change> {
        let first = self.next;
        self.next += ROWS_A_BATCH as Key;
        let row = |key| Change::Put(key, Value::random(&mut self.rng, ROW_BYTES));
        (first..self.next).map(row).collect()
    }

    fn batches() -> std::ops::Range<u64> {
        0..IMPORT_BYTES / (ROWS_A_BATCH * ROW_BYTES) as u64
    }

    /// Leaves dead data in tables in each of the three ways.
    pub async fn import_and_discard(&mut self, session: &Session<'_>) -> Result<()> {
        for _ in Self::batches() {
            let rows = self.rows();
            for table in self.tables() {
                table.write(session, rows.clone()).await?;
            }
        }
        session.client.flush().await?;
        let deletes = self.deleted_by_key.model.keys().map(Change::Delete).collect();
        self.deleted_by_key.write(session, deletes).await?;
        self.delete_by_range(session).await
    }

    /// Writes until it is refused, and then gets out by deleting alone.
    pub async fn fill_and_empty(&mut self, session: &Session<'_>, disk: &SmallDisk) {
        // So that there is something to delete, however much the server keeps in reserve.
        for _ in Self::batches() {
            self.append(session).await.unwrap();
        }
        disk.leave_free(ROOM);
        let refusal = loop {
            if let refusal @ Err(_) = self.append(session).await {
                break refusal;
            }
        };
        session.excuse("the import", refusal);
        let table = &self.deleted_by_range;
        table
            .get(session, table.model.keys().next_back().expect("rows were stored"))
            .await
            .unwrap();

        session.excuse("the import", self.delete_by_range(session).await);
        if !self.writes_resume(session).await {
            session.recorder.note_fault("a full disk", "stayed full after a delete".into());
        }
        fs::remove_file(disk.path("ballast")).unwrap();
        assert!(self.writes_resume(session).await, "writes are refused on a disk that has room");
        self.delete_by_range(session).await.unwrap();
    }

    async fn writes_resume(&mut self, session: &Session<'_>) -> bool {
        verdict::comes_true(async || {
            let outcome = self.append(session).await;
            let is_stored = outcome.is_ok();
            session.excuse("the import", outcome);
            is_stored
        })
        .await
    }

    async fn append(&mut self, session: &Session<'_>) -> Result<()> {
        let rows = self.rows();
        self.deleted_by_range.write(session, rows).await.map(drop)
    }

    async fn delete_by_range(&mut self, session: &Session<'_>) -> Result<()> {
        self.deleted_by_range.write(session, vec![Change::DeleteRange(ALL_KEYS)]).await.map(drop)
    }
}
