//! A database as one replica among several. This is for tierkv's cluster, and no stable interface.
//!
//! The leader's [`Planner`] turns batches into [`Effect`]s, which depend on no clock, limit or data.
//! Every [`Replica`] then applies the same effects in the same order. The cluster keeps its own records
//! in the same database, so that they are written atomically with the data.

mod apply;
mod copy;
mod plan;
mod slice;

use std::ops::ControlFlow;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;

pub use self::copy::{Image, Pair, Part};
pub use self::plan::Planner;
pub use self::slice::{Measure, Slice};
use crate::api::db::Db;
use crate::base::error::{Error, ErrorKind, Result};
pub use crate::base::mutation::NEVER;
use crate::base::placement::ValuePlacement;
pub use crate::base::sharding::Sharding;
pub use crate::engine::backup::Gather;
use crate::engine::backup::{self, Kind, Progress};
use crate::engine::{Engine, member};
use crate::options::Options;
use crate::parts::catalog::{Family, FamilyName};
pub use crate::parts::position::Position;
use crate::parts::sequence;
use crate::rocks::Values;

/// One change to one namespace. It takes one sequence number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Effect {
    /// Empty for the default one.
    pub namespace: String,
    /// The key, or the start of a range.
    pub key: Bytes,
    /// What happens to it.
    pub edit: Edit,
}

/// What happens to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    /// It gets this value until this time, which may be [`NEVER`].
    Put(Bytes, u64),
    /// It is removed.
    Delete,
    /// It is removed with all keys before this one, which is greater.
    DeleteUpTo(Bytes),
}

/// A change to the cluster's own records. The key `position` is taken.
pub type Record = (Bytes, Edit);

/// What all replicas know of a namespace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    /// Its name.
    pub name: String,
    /// Whether its keys may expire.
    pub ttl: bool,
    /// Where a user has asked for its values to go.
    pub values: Option<ValuePlacement>,
    /// If it is sharded, its keys belong to [`Slice`]s and not to the replica's own log.
    pub sharding: Option<Sharding>,
}

impl Description {
    fn full_name(&self) -> FamilyName {
        FamilyName { namespace: self.name.clone(), ttl: self.ttl, sharding: self.sharding }
    }
}

/// A database whose data changes only as it is told by a log. Clones share it.
#[derive(Clone, Debug)]
pub struct Replica(Db);

impl Replica {
    /// Opens a member's directory, or one that may become that.
    pub fn open(dir: impl AsRef<Path>, mut options: Options) -> Result<Self> {
        options.is_replica = true;
        Db::open(dir, options).map(Self)
    }

    /// For reads, watches and upkeep. Writing through it would make this replica differ.
    pub fn db(&self) -> &Db {
        &self.0
    }

    /// Whether [`become_member`](Self::become_member) has ever been called.
    pub fn is_member(&self) -> Result<bool> {
        member::is_member(&self.engine().fs, &self.engine().dir)
    }

    /// Stores the first records durably. From then on the directory opens only as a replica.
    pub fn become_member(&self, records: &[Record], position: Position) -> Result<()> {
        self.engine().cluster_family()?;
        self.jump(records, position)?;
        self.engine().mark_as_member()
    }

    /// How far it has come.
    pub fn position(&self) -> Position {
        self.engine().positions.as_ref().map(|it| it.current()).unwrap_or_default()
    }

    /// A position whose number is above any that this database or its cluster can have given out.
    pub fn fresh_position(&self) -> Position {
        let position = self.position();
        Position { sequence: sequence::target(position.sequence, SystemTime::now()), ..position }
    }

    /// One of the cluster's records.
    pub fn record(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let family = self.engine().cluster_family()?;
        Ok(family.column.get(key, None)?.map(|value| Bytes::copy_from_slice(&value)))
    }

    /// Hands the records from `start` up to `end` to `take`, for as long as it asks for more.
    pub fn records(
        &self,
        (start, end): (&[u8], &[u8]),
        reverse: bool,
        mut take: impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        let family = self.engine().cluster_family()?;
        let mut cursor = family.column.cursor(start, Some(end), None, reverse, Values::All, None);
        while cursor.advance()?.is_some_and(|(_, value)| take(value)) {}
        Ok(())
    }

    /// Makes all that has been written durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.engine().ring.sync()?)
    }

    /// Whether some namespace has TTL.
    pub fn has_expiring_keys(&self) -> bool {
        self.engine().has_expiring_keys()
    }

    /// The size of the files of the namespaces that are not sharded.
    pub fn data_bytes(&self) -> u64 {
        self.engine()
            .namespaces()
            .iter()
            .filter(|it| it.sharding.is_none())
            .map(|it| it.column.table_bytes())
            .sum()
    }

    /// Fails as creating the namespace would.
    pub fn check_may_create(&self, name: &str) -> Result<()> {
        FamilyName::new(name, false)?;
        self.engine().catalog.read().check_room_for(name)
    }

    /// Fails as placing a namespace's values would.
    pub fn check_may_place(&self) -> Result<()> {
        self.engine().upkeep.configuration().lock().check_may_place()
    }

    /// Makes sure, durably, that the namespace exists as described. Repeating this does no harm.
    pub fn establish(&self, description: &Description) -> Result<()> {
        let (engine, Description { name, values, .. }) = (self.engine(), description);
        // What this node's own RocksDB options say about placement goes first.
        let values = values.filter(|_| self.check_may_place().is_ok());
        engine.upkeep.with_reserve(|| {
            let known = engine.catalog.read().by_name(name).cloned();
            match (known, values) {
                (Err(_), _) => engine.create_family(description.full_name(), values).map(drop),
                (Ok(family), Some(values)) => engine.upkeep.choose_placement(&family, values),
                (Ok(_), None) => Ok(()),
            }
        })
    }

    /// Makes sure, durably, that the namespace does not exist. The caller spends a sequence number.
    pub fn remove(&self, name: &str) -> Result<()> {
        match self.engine().drop_family(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// Backs up a member, with the keys that `gather` gives for each sharded namespace.
    pub fn back_up(
        &self,
        to: &Path,
        is_incremental: bool,
        gather: Gather,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Progress> {
        let kind = if is_incremental { Kind::Incremental } else { Kind::Full };
        backup::back_up(self.engine(), to, kind, Some(gather), &mut progress)
    }

    /// Releases the directory, as [`Db::close`] does.
    pub fn close(self) -> Result<()> {
        self.0.close()
    }

    fn describe(&self, family: &Family) -> Description {
        let placed = self.engine().upkeep.configuration().lock().placements.of(&family.name);
        Description {
            name: family.name.clone(),
            ttl: family.ttl,
            values: placed.choice,
            sharding: family.sharding,
        }
    }

    fn engine(&self) -> &Engine {
        &self.0.engine
    }
}

fn damaged(what: &'static str) -> Error {
    Error::new(ErrorKind::Corruption, what)
}
