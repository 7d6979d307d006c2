//! Reading out all of one replica, and replacing another's data with that.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::{Description, Edit, Effect, Position, Replica};
use crate::base::error::Result;
use crate::base::mutation::DEFAULT_FAMILY;
use crate::base::range::successor;
use crate::engine::read::{Moment, Source};
use crate::engine::walk::{Ahead, Walk};
use crate::engine::write::RECORD_OVERHEAD;
use crate::parts::catalog::{CLUSTER_FAMILY, Family, FamilyName};
use crate::parts::empty_ranges::Stretch;
use crate::parts::files;
use crate::rocks::Values;

/// RocksDB takes no name that begins so for one of its own.
const STAGED_PREFIX: &str = "incoming-";

/// A key with its value and its expiry time.
pub type Pair = (Bytes, Bytes, u64);

/// One sorted set of pairs in a replica.
#[derive(Clone, Copy, Debug)]
pub enum Part<'a> {
    /// A namespace.
    Namespace(&'a Description),
    /// The cluster's own records.
    Records,
}

/// A replica as it was at one position.
pub struct Image {
    pub(super) moment: Moment,
    /// A handle stays readable after its namespace is dropped.
    pub(super) families: Vec<Arc<Family>>,
    /// In order of name.
    pub namespaces: Vec<Description>,
    // The engine must be the last to let go of RocksDB.
    pub(super) replica: Replica,
}

impl Image {
    /// What it shows.
    pub fn position(&self) -> Position {
        self.moment.position.unwrap_or_default()
    }

    /// The live pairs from `start` up to `end`, until they take `bytes`. None means that the range has ended.
    pub fn read(
        &self,
        part: Part,
        start: &[u8],
        end: Option<&[u8]>,
        bytes: usize,
    ) -> Result<Vec<Pair>> {
        let name = match part {
            Part::Namespace(description) => &*description.name,
            Part::Records => CLUSTER_FAMILY,
        };
        let Some(family) = self.families.iter().find(|it| it.name == name) else {
            return Ok(Vec::new());
        };
        let source = Source::latest(self.replica.engine(), family, self.position().time);
        let mut walk = Walk {
            source: Source { moment: Some(&self.moment), ..source },
            reverse: false,
            values: Values::All,
            patience: None,
            last_key: None,
            ahead: Ahead::up_to(u64::MAX, true),
        };
        let (mut pairs, mut size) = (Vec::new(), 0);
        walk.run(Stretch::new(start, end), |key, value, expiry| {
            pairs.push((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value), expiry));
            size += key.len() + value.len() + size_of::<Pair>() + RECORD_OVERHEAD;
            Ok(size < bytes)
        })?;
        Ok(pairs)
    }
}

impl Replica {
    /// Fixes a view of everything. No namespace may be created or dropped during the call.
    pub fn image(&self) -> Image {
        let families = self.engine().families();
        let namespaces = families.iter().filter(|it| it.is_namespace());
        let namespaces = namespaces.map(|family| self.describe(family)).collect();
        Image {
            replica: self.clone(),
            moment: Moment::now(self.engine(), true),
            families,
            namespaces,
        }
    }

    /// Writes `pairs`, of which there is one at least, to a durable table that is no part of the data yet.
    pub fn stage(&self, table: u64, part: Part, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        let name = match part {
            Part::Namespace(it) => it.full_name(),
            Part::Records => FamilyName::parse(CLUSTER_FAMILY)?,
        };
        self.engine().write_table(&self.staged(table), &name, pairs)
    }

    /// Removes every staged table.
    pub fn discard_staged(&self) -> Result<()> {
        let (fs, dir) = (&self.engine().fs, &self.engine().dir);
        let mut staged =
            files::list(fs, dir)?.into_iter().filter(|it| it.starts_with(STAGED_PREFIX));
        Ok(staged.try_for_each(|name| fs.remove(dir.join(name)))?)
    }

    /// Removes every namespace and every key, but for the namespaces that `stay`. Nobody may read the
    /// others until [`jump`](Self::jump).
    pub fn clear(&self, stay: impl Fn(&str) -> bool) -> Result<()> {
        for family in self.engine().namespaces().into_iter().filter(|it| !stay(&it.name)) {
            if family.id != DEFAULT_FAMILY {
                self.remove(&family.name)?;
            } else if let Some(last) = self.last_key(&family, &[])? {
                let edit = Edit::DeleteUpTo(successor(&last));
                let all = Effect { namespace: String::new(), key: Bytes::new(), edit };
                let position = self.position();
                self.apply(
                    &[vec![all]],
                    &[],
                    Position { sequence: position.sequence + 1, ..position },
                )?;
            }
        }
        Ok(())
    }

    /// Makes staged tables part of the data, durably. Those that are gone have been added before.
    pub fn ingest(&self, part: Part, tables: impl Iterator<Item = u64>) -> Result<()> {
        let engine = self.engine();
        let family = match part {
            Part::Namespace(it) => engine.catalog.read().by_name(&it.name)?.clone(),
            Part::Records => engine.cluster_family()?,
        };
        self.ingest_into(&family, tables)
    }

    pub(super) fn ingest_into(
        &self,
        family: &Arc<Family>,
        tables: impl Iterator<Item = u64>,
    ) -> Result<()> {
        let (engine, mut paths) = (self.engine(), Vec::new());
        for path in tables.map(|table| self.staged(table)) {
            paths.extend(engine.fs.exists(&path)?.then_some(path));
        }
        if paths.is_empty() {
            return Ok(());
        }
        engine.ingest(family, &paths)?;
        if family.id == DEFAULT_FAMILY && !engine.records.is_bypassed() {
            // The record cache remembers keys that were missing. Other namespaces are new.
            engine.memory.set_bypass(true);
            engine.memory.set_bypass(false);
        }
        Ok(())
    }

    /// The last key from `start` on, expired or not.
    pub(super) fn last_key(&self, family: &Family, start: &[u8]) -> Result<Option<Vec<u8>>> {
        let moment = Moment::now(self.engine(), false);
        Source { moment: Some(&moment), ..Source::latest(self.engine(), family, 0) }.last_key(start)
    }

    fn staged(&self, table: u64) -> PathBuf {
        self.engine().dir.join(format!("{STAGED_PREFIX}{table}.sst"))
    }
}
