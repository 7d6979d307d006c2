//! LMDB, with a transaction for each request. It has no cache but the kernel's.

use std::fs;
use std::hint::black_box;
use std::ops::Bound;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvFlags, EnvOpenOptions, FlagSetMode};
use parking_lot::Mutex;

use super::{Session, Store};
use crate::properties::Properties;

/// Only address space, and the most that the database can hold.
const MAP_BYTES: usize = 1 << 40;
/// More than the driver can have threads.
const READERS: u32 = 4200;

pub(crate) struct Settings {
    dir: PathBuf,
    write_map: bool,
}

impl Settings {
    pub(super) fn from_properties(properties: &mut Properties) -> Result<Self> {
        let dir = super::directory(properties, "lmdb.dir")?;
        Ok(Self { dir, write_map: properties.flag("lmdb.write_map")?.unwrap_or(true) })
    }

    pub(super) fn open(self) -> Result<Lmdb> {
        // An unsynced commit is in the kernel's cache, and so survives a kill. Neighbouring pages
        // hold unrelated keys, so reading ahead would only crowd that cache.
        let mut flags = EnvFlags::NO_SYNC | EnvFlags::NO_READ_AHEAD | EnvFlags::NO_MEM_INIT;
        flags.set(EnvFlags::WRITE_MAP, self.write_map);
        let open = || {
            fs::create_dir_all(&self.dir)?;
            let mut options = EnvOpenOptions::new();
            options.map_size(MAP_BYTES).max_readers(READERS);
            // SAFETY: these flags leave LMDB's locking on, and only LMDB writes the mapped file.
            let env = unsafe { options.flags(flags).open(&self.dir) }?;
            let created = env.create_databases_and_commit(env.write_txn()?, |opener, writing| {
                opener.create_database(writing, None).map(CommitOrAbort::<_, ()>::Commit)
            });
            let CommitOrAbort::Commit(records) = created? else { bail!("LMDB did not commit") };
            anyhow::Ok(Lmdb { env, records, setting_flags: Mutex::default() })
        };
        open().with_context(|| format!("cannot open {}", self.dir.display()))
    }
}

pub(super) struct Lmdb {
    env: Env,
    records: Database<'static, Bytes, Bytes>,
    setting_flags: Mutex<()>,
}

impl Store for Lmdb {
    /// LMDB syncs every commit or none, so the newest session decides for all.
    fn session(&self, sync: bool) -> Result<Box<dyn Session + '_>> {
        let mode = if sync { FlagSetMode::Disable } else { FlagSetMode::Enable };
        let _alone = self.setting_flags.lock();
        // SAFETY: LMDB asks that one thread at a time sets flags, which the lock sees to.
        unsafe { self.env.set_flags(EnvFlags::NO_SYNC, mode) }?;
        Ok(Box::new(self))
    }

    /// The other stores' flushes put their data on the disk, so this does too.
    fn settle(&self) -> Result<Instant> {
        self.env.force_sync()?;
        Ok(Instant::now())
    }
}

impl Session for &Lmdb {
    fn get(&mut self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        let transaction = self.env.read_txn()?;
        if let Some(value) = self.records.get(&transaction, key)? {
            found(value);
        }
        Ok(())
    }

    fn get_many(&mut self, keys: &[Vec<u8>], found: &mut dyn FnMut(usize, &[u8])) -> Result<()> {
        let transaction = self.env.read_txn()?;
        for (index, key) in keys.iter().enumerate() {
            self.records.get(&transaction, key)?.iter().for_each(|value| found(index, value));
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        self.records.put(&mut transaction, key, value)?;
        Ok(transaction.commit()?)
    }

    fn scan(&mut self, start: &[u8], limit: usize) -> Result<usize> {
        let transaction = self.env.read_txn()?;
        let range = (Bound::Included(start), Bound::Unbounded);
        let mut count = 0;
        for entry in self.records.range(&transaction, &range)?.take(limit) {
            black_box(entry?);
            count += 1;
        }
        Ok(count)
    }
}
