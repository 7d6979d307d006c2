//! tierkv in this process.

use std::hint::black_box;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use tierkv::{Db, KeyRange, Options, WriteOptions};

use super::quiet::await_quiet;
use super::{Session, Store};
use crate::properties::Properties;

pub(crate) struct Settings {
    dir: PathBuf,
    options: Options,
}

impl Settings {
    pub(super) fn from_properties(properties: &mut Properties) -> Result<Self> {
        let dir = super::directory(properties, "tierkv.dir")?;
        let mut options = Options::new().whole_process(true);
        // Backwards, so that `device` adds to `devices` and is not replaced by it.
        for setting in tierkv::settings::all().iter().rev() {
            for name in [setting.name.to_owned(), setting.name.replace('_', "-")] {
                properties
                    .parsed(&format!("tierkv.{name}"), |text| options.set(setting.name, text))?;
            }
        }
        Ok(Self { dir, options })
    }

    pub(super) fn open(self) -> Result<Db> {
        Ok(Db::open(self.dir, self.options)?)
    }
}

impl Store for Db {
    fn session(&self, sync: bool) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(EmbeddedSession { db: self, write: WriteOptions::new().sync(sync) }))
    }

    fn stats(&self) -> Result<serde_json::Value> {
        Ok(serde_json::to_value(Db::stats(self))?)
    }

    fn file_stats(&self) -> Option<tierkv_fs::Stats> {
        Some(Db::stats(self).fs)
    }

    fn settle(&self) -> Result<Instant> {
        self.flush()?;
        await_quiet(|| {
            self.health()?;
            let stats = Db::stats(self);
            let chores: u64 = stats.upkeep.work.iter().map(|work| work.runs).sum();
            // Upkeep counts a chore when it ends. Until then only its reads show it.
            let reads: u64 = stats.fs.devices.iter().map(|device| device.reads).sum();
            Ok((!stats.compaction.busy).then_some(chores + reads))
        })
    }

    fn compact(&self) -> Result<()> {
        Ok(Db::compact(self)?)
    }

    fn close(self: Box<Self>) -> Result<()> {
        Ok(Db::close(*self)?)
    }
}

struct EmbeddedSession<'a> {
    db: &'a Db,
    write: WriteOptions,
}

impl Session for EmbeddedSession<'_> {
    fn get(&mut self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = self.db.get(key)? {
            found(&value);
        }
        Ok(())
    }

    fn get_many(&mut self, keys: &[Vec<u8>], found: &mut dyn FnMut(usize, &[u8])) -> Result<()> {
        for (index, value) in self.db.multi_get(keys)?.iter().enumerate() {
            value.iter().for_each(|value| found(index, value));
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.db.put_with(key, value, self.write)?;
        Ok(())
    }

    fn scan(&mut self, start: &[u8], limit: usize) -> Result<usize> {
        let mut count = 0;
        self.db.scan(KeyRange::starting_at(start)).limit(limit as u64).visit(|key, value| {
            black_box((key, value));
            count += 1;
            ControlFlow::Continue(())
        })?;
        Ok(count)
    }
}
