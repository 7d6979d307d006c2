//! The namespaces of a database and the column families that hold them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::base::error::{Error, ErrorKind, Result};
pub(crate) use crate::base::mutation::CLUSTER_FAMILY;
use crate::base::mutation::{DEFAULT_FAMILY, FamilyId};
use crate::base::sharding::Sharding;
use crate::parts::empty_ranges::{Allowance, EmptyRanges};
use crate::parts::memory::Census;
use crate::parts::records::Partition;
use crate::parts::values::{Layout, Traffic};
use crate::parts::wear::Wear;
use crate::rocks::Column;

pub(crate) const DEFAULT_NAME: &str = "default";

/// Each namespace costs a memtable, and a section of the OPTIONS file that every change rewrites.
const MAX_NAMESPACES: usize = 1024;
const MAX_NAME_BYTES: usize = 255;

/// Column families with this prefix hold values in a form of ours, which the rest of the name
/// gives. Keeping it there makes it atomic with creation, and part of every backup.
const RESERVED_PREFIX: &str = "tierkv.";
const TTL_PREFIX: &str = "tierkv.ttl.v1:";
/// The rule and a colon follow, and then the name that it would have if it were not sharded.
const SHARDED_PREFIX: &str = "tierkv.sharded.v1:";

/// What a column family's name says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FamilyName {
    pub namespace: String,
    pub ttl: bool,
    pub sharding: Option<Sharding>,
}

impl FamilyName {
    /// Checks a name that a user chose.
    pub fn new(namespace: &str, ttl: bool) -> Result<Self> {
        let fault = if namespace.len() > MAX_NAME_BYTES {
            return Err(Error::invalid("a namespace's name may take at most 255 bytes"));
        } else if namespace.chars().any(char::is_control) {
            "holds a control character"
        } else if namespace.trim() != namespace {
            "begins or ends with a space"
        } else if namespace.starts_with(RESERVED_PREFIX) {
            "begins with \"tierkv.\", which is reserved"
        } else {
            return Ok(Self { namespace: namespace.to_owned(), ttl, sharding: None });
        };
        Err(Error::invalid(format!("the namespace name {namespace:?} {fault}")))
    }

    pub fn parse(column: &str) -> Result<Self> {
        if let Some((rule, rest)) =
            column.strip_prefix(SHARDED_PREFIX).and_then(|it| it.split_once(':'))
            && let sharding @ Some(_) = Sharding::parse(rule)
        {
            return Ok(Self { sharding, ..Self::parse(rest)? });
        }
        match column.strip_prefix(TTL_PREFIX) {
            Some(namespace) => {
                Ok(Self { namespace: namespace.to_owned(), ttl: true, sharding: None })
            }
            None if column.starts_with(RESERVED_PREFIX) && column != CLUSTER_FAMILY => {
                Err(Error::new(
                    ErrorKind::Incompatible,
                    format!("column family {column:?} was written by a newer version of tierkv"),
                ))
            }
            None => Ok(Self { namespace: column.to_owned(), ttl: false, sharding: None }),
        }
    }

    pub fn column(&self) -> String {
        let sharded =
            self.sharding.map(|rule| format!("{SHARDED_PREFIX}{rule}:")).unwrap_or_default();
        format!("{sharded}{}{}", if self.ttl { TTL_PREFIX } else { "" }, self.namespace)
    }
}

/// An open namespace.
pub(crate) struct Family {
    pub id: FamilyId,
    pub name: String,
    pub ttl: bool,
    pub sharding: Option<Sharding>,
    pub column: Column,
    pub records: Partition,
    pub empty_ranges: EmptyRanges,
    pub wear: Wear,
    pub traffic: Traffic,
    /// Changed under upkeep's `administration`.
    layout: Mutex<Layout>,
    /// A copy for point reads, which only chooses how they are cached.
    holds_keys: AtomicBool,
    /// A watch from before this sequence number may have been following a dropped namesake.
    pub watchable_after: u64,
    dropped: AtomicBool,
}

impl Family {
    pub fn is_namespace(&self) -> bool {
        self.name != CLUSTER_FAMILY
    }

    pub fn full_name(&self) -> FamilyName {
        FamilyName { namespace: self.name.clone(), ttl: self.ttl, sharding: self.sharding }
    }

    pub fn census(&self) -> Census {
        let table_bytes = self.column.table_bytes();
        let without_blobs = || table_bytes.saturating_sub(self.column.blob_bytes());
        // Most of a memtable's entries may be overwrites.
        let unflushed = self.column.number(c"rocksdb.num-entries-active-mem-table")
            + self.column.number(c"rocksdb.num-entries-imm-mem-tables");
        Census {
            table_bytes,
            key_table_bytes: if self.holds_keys() { without_blobs() } else { 0 },
            keys: self.column.number(c"rocksdb.estimate-num-keys").saturating_sub(unflushed),
        }
    }

    pub fn layout(&self) -> Layout {
        *self.layout.lock()
    }

    pub fn set_layout(&self, layout: Layout) {
        *self.layout.lock() = layout;
        self.holds_keys.store(layout.holds_keys, Relaxed);
    }

    #[inline]
    pub fn holds_keys(&self) -> bool {
        self.holds_keys.load(Relaxed)
    }

    pub fn lacks_ttl(&self) -> Error {
        Error::invalid(format!("namespace {:?} was created without TTL", self.name))
    }

    pub fn check_alive(&self) -> Result<()> {
        if self.dropped.load(SeqCst) { Err(not_found(&self.name)) } else { Ok(()) }
    }
}

#[derive(Default)]
pub(crate) struct Catalog {
    by_id: BTreeMap<FamilyId, Arc<Family>>,
    by_name: BTreeMap<String, Arc<Family>>,
    has_dropped_any: bool,
    pub empty_ranges: Arc<Allowance>,
}

impl Catalog {
    /// `sequence` is the number of the last write or drop.
    pub fn insert(
        &mut self,
        name: FamilyName,
        column: Column,
        layout: Layout,
        sequence: u64,
    ) -> Arc<Family> {
        let family = Arc::new(Family {
            id: column.id(),
            name: name.namespace,
            ttl: name.ttl,
            sharding: name.sharding,
            records: Partition::new(column.id()),
            empty_ranges: EmptyRanges::new(self.empty_ranges.clone()),
            wear: Wear::default(),
            traffic: Traffic::default(),
            layout: layout.into(),
            holds_keys: layout.holds_keys.into(),
            column,
            watchable_after: if self.has_dropped_any { sequence } else { 0 },
            dropped: AtomicBool::new(false),
        });
        self.by_id.insert(family.id, family.clone());
        self.by_name.insert(family.name.clone(), family.clone());
        family
    }

    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn remove(&mut self, family: &Family) {
        family.dropped.store(true, SeqCst);
        self.has_dropped_any = true;
        self.by_id.remove(&family.id);
        self.by_name.remove(&family.name);
    }

    pub fn by_id(&self, id: FamilyId) -> Result<&Arc<Family>> {
        let dropped = || Error::new(ErrorKind::NotFound, "the namespace was dropped");
        self.by_id.get(&id).ok_or_else(dropped)
    }

    /// Families that are created later have higher numbers.
    pub fn newest(&self) -> FamilyId {
        self.by_id.last_key_value().map_or(DEFAULT_FAMILY, |(&id, _)| id)
    }

    pub fn by_name(&self, name: &str) -> Result<&Arc<Family>> {
        let name = if name.is_empty() { DEFAULT_NAME } else { name };
        self.by_name.get(name).filter(|it| it.is_namespace()).ok_or_else(|| not_found(name))
    }

    pub fn of_cluster(&self) -> Option<&Arc<Family>> {
        self.by_name.get(CLUSTER_FAMILY)
    }

    pub fn check_room_for(&self, name: &str) -> Result<()> {
        if let Ok(family) = self.by_name(name) {
            let message = format!("namespace {:?} exists already", family.name);
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
        let namespaces = self.by_id.len() - usize::from(self.of_cluster().is_some());
        if namespaces >= MAX_NAMESPACES && name != CLUSTER_FAMILY {
            let message = format!("a database holds at most {MAX_NAMESPACES} namespaces");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        Ok(())
    }

    /// Every family, in order of name.
    pub fn all(&self) -> Vec<Arc<Family>> {
        self.by_name.values().cloned().collect()
    }
}

pub(crate) fn not_found(name: &str) -> Error {
    let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
    Error::new(ErrorKind::NotFound, format!("there is no namespace {name:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_name_of_a_ttl_namespace_is_pinned() {
        let name = FamilyName::new("sessions", true).unwrap();
        assert_eq!(name.column(), "tierkv.ttl.v1:sessions");
        assert_eq!(FamilyName::parse("tierkv.ttl.v1:sessions").unwrap(), name);
    }

    #[test]
    fn the_stored_name_of_a_sharded_namespace_is_pinned() {
        let sharding = Some(Sharding::BySeparator(b':'));
        let name = FamilyName { sharding, ..FamilyName::new("a:b", true).unwrap() };
        assert_eq!(name.column(), "tierkv.sharded.v1:separator-58:tierkv.ttl.v1:a:b");
        assert_eq!(FamilyName::parse(&name.column()).unwrap(), name);
        assert!(FamilyName::parse("tierkv.sharded.v1:hash:a").is_err());
    }

    #[test]
    fn a_newer_form_is_refused() {
        let error = FamilyName::parse("tierkv.ttl.v2:sessions").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Incompatible);
    }
}
