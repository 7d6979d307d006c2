//! The sharded namespaces in a member's backup.
//!
//! A member holds only some shards, so all are gathered into tables that lie beside its own files.
//! When the copy is first opened, they take the place of what the member had.

use std::sync::Arc;

use bytes::Bytes;

use super::copier::Counter;
use super::destination::GATHERED_FILE;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::{Millis, NEVER};
use crate::base::range::successor;
use crate::engine::Engine;
use crate::engine::read::{Moment, Source};
use crate::parts::catalog::Family;
use crate::parts::files;
use crate::parts::text_format::TextFormat;
use crate::rocks::{Durability, LiveFile};

const FORMAT: TextFormat =
    TextFormat { heading: "tierkv gathered ", version: 1, advice: "Restore another backup" };
/// The family's number and the table's follow.
const PREFIX: &str = "gathered-";
const TABLE_BYTES: usize = 64 << 20;
/// Among the cluster's records in a copy, once the member's own shards have been removed from it.
const CLEARED_KEY: &[u8] = b"cleared";

/// Gives the next pairs of the named namespace, in order, each with when it expires by the wall clock.
/// No pairs means that the namespace has ended, and `None` that it cannot be read.
pub type Gather<'a> = &'a mut dyn FnMut(&str) -> Option<Vec<(Bytes, Bytes, Millis)>>;

pub(super) struct Gathering<'a, 'g> {
    engine: &'a Engine,
    gather: Option<Gather<'g>>,
    families: Vec<Arc<Family>>,
}

impl<'a, 'g> Gathering<'a, 'g> {
    pub fn new(engine: &'a Engine, gather: Option<Gather<'g>>) -> Self {
        Self { engine, gather, families: engine.sharded_families() }
    }

    /// Comes once the member's files have been listed.
    pub fn check_namespaces(&self) -> Result<()> {
        let now = self.engine.sharded_families();
        if self.gather.is_some()
            && !now.iter().map(|it| it.id).eq(self.families.iter().map(|it| it.id))
        {
            let message =
                "a sharded namespace was created or dropped as the backup began. Repeat it";
            return Err(Error::new(ErrorKind::WouldBlock, message));
        }
        Ok(())
    }

    /// Each table is in the member's directory only for as long as `copy` takes.
    pub fn copy_each(
        &mut self,
        counter: &mut Counter,
        mut copy: impl FnMut(&LiveFile, &mut Counter) -> Result<()>,
    ) -> Result<()> {
        let (engine, Some(gather)) = (self.engine, &mut self.gather) else { return Ok(()) };
        let mut tables = 0;
        for family in &self.families {
            let mut has_failed = false;
            let parts = std::iter::from_fn(|| {
                let pairs = gather(&family.name);
                has_failed = pairs.is_none();
                pairs.filter(|pairs| !pairs.is_empty())
            });
            let mut pairs = parts.fuse().flatten().peekable();
            while pairs.peek().is_some() {
                let (name, mut size) = (format!("{PREFIX}{}-{tables}.sst", family.id), 0);
                let table = std::iter::from_fn(|| {
                    let (key, value, expiry) = pairs.next_if(|_| size < TABLE_BYTES)?;
                    size += key.len() + value.len() + size_of::<Millis>();
                    let expiry = if expiry == NEVER {
                        NEVER
                    } else {
                        expiry.saturating_add(engine.clock.offset())
                    };
                    Some((key, value, expiry))
                });
                let path = engine.dir.join(&name);
                let copied = engine.write_table(&path, &family.full_name(), table).and_then(|()| {
                    let size = engine.fs.metadata(&path)?.len;
                    counter.progress.total_bytes += size;
                    copy(&LiveFile { name, size, contents: None }, counter)
                });
                let _ = engine.fs.remove(path);
                copied?;
                tables += 1;
            }
            drop(pairs);
            if has_failed {
                return Err(Error::new(ErrorKind::Cancelled, "the shards could not be gathered"));
            }
            family.check_alive()?;
        }
        if self.families.is_empty() {
            return Ok(());
        }
        // So that a copy which has lost a table is not taken for whole.
        let text = FORMAT.seal(&format!("{tables}\n"));
        let size = text.len() as u64;
        counter.progress.total_bytes += size;
        copy(&LiveFile { name: GATHERED_FILE.into(), size, contents: Some(text.into()) }, counter)
    }
}

impl Engine {
    /// Removes the mark from a copy, and from a member what its backup left when the process died.
    pub fn discard_gathered(&self) -> Result<()> {
        let mut names = files::list(&self.fs, &self.dir)?
            .into_iter()
            .filter(|it| it.starts_with(PREFIX) || it == GATHERED_FILE);
        names.try_for_each(|name| self.fs.remove(self.dir.join(name)))?;
        Ok(self.fs.sync_dir(&self.dir)?)
    }

    /// For a copy of a member, whose `records` are dropped next. It can be repeated after a crash.
    pub fn take_in_gathered(&self, records: &Family) -> Result<()> {
        let families = self.sharded_families();
        let (names, mark) = (files::list(&self.fs, &self.dir)?, self.dir.join(GATHERED_FILE));
        let tables =
            FORMAT.read(&files::read_text(&self.fs, &mark)?, |it| it.trim().parse::<usize>().ok());
        let tables = tables.map_err(|error| error.context(format_args!("{mark:?}")))?;
        if records.column.get(CLEARED_KEY, None)?.is_none() {
            if names.iter().filter(|it| it.starts_with(PREFIX)).count() != tables {
                let message =
                    format!("{:?} lacks some of its {tables} files {PREFIX}*.sst", self.dir);
                return Err(Error::new(ErrorKind::Corruption, message));
            }
            let (moment, mut writer) = (Moment::now(self, false), self.combiner.turn());
            for family in &families {
                let source = Source { moment: Some(&moment), ..Source::latest(self, family, 0) };
                if let Some(last) = source.last_key(&[])? {
                    writer.batch.delete_range(&family.column, &[], &successor(&last));
                }
            }
            writer.batch.put(&records.column, CLEARED_KEY, &[], &[]);
            writer.batch.commit(&self.rocks, &self.events, Durability::Logged)?;
            self.rocks.sync_log()?;
        }
        for family in &families {
            let prefix = format!("{PREFIX}{}-", family.id);
            let tables: Vec<_> = names
                .iter()
                .filter(|it| it.starts_with(&prefix))
                .map(|it| self.dir.join(it))
                .collect();
            if !tables.is_empty() {
                self.ingest(family, &tables)?;
            }
        }
        Ok(())
    }

    fn sharded_families(&self) -> Vec<Arc<Family>> {
        self.families().into_iter().filter(|it| it.sharding.is_some()).collect()
    }
}
