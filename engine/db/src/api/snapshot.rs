//! Repeatable reads.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use crate::api::namespace::Namespace;
use crate::api::reader::Reader;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mutation::FamilyId;
use crate::base::read_set::{ReadSet, Span};
use crate::engine::Engine;
use crate::engine::read::Moment;

/// The whole database as it was at one moment. It reads the default namespace as a [`Reader`].
///
/// Time stands still in it too: a key that had not expired when it was taken stays readable.
/// While it lives, compaction keeps the old values that it can see.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
/// db.put("colour", "red")?;
/// let before = db.snapshot();
/// db.put("colour", "blue")?;
/// assert_eq!(before.get("colour")?.unwrap(), "red");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Snapshot {
    default: Reader,
    sequence: u64,
    newest_family: FamilyId,
}

impl Snapshot {
    pub(crate) fn new(default: &Reader, uses_records: bool) -> Self {
        Self::at(default, || Moment::checkable(&default.engine, uses_records))
    }

    pub(crate) fn at(default: &Reader, moment: impl FnOnce() -> Moment) -> Self {
        let catalog = default.engine.catalog.read();
        let (moment, newest_family) = (moment(), catalog.newest());
        drop(catalog);
        let sequence = moment.sequence();
        Self {
            default: Reader { moment: Some(Arc::new(moment)), ..default.clone() },
            sequence,
            newest_family,
        }
    }

    /// The sequence number of the last write that it sees. Watch after it to miss nothing.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Reads `namespace` as it was at the same moment. One that was created since is not found.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tierkv::Db::open(dir.path(), tierkv::Options::new())?;
    /// let orders = db.create_namespace("orders", tierkv::NamespaceOptions::new())?;
    /// let before = db.snapshot();
    /// orders.put("1001", "paid")?;
    /// assert_eq!(before.namespace(&orders)?.get("1001")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound) as above. [`InvalidArgument`](ErrorKind::InvalidArgument) if
    /// it belongs to another database.
    pub fn namespace(&self, namespace: &Namespace) -> Result<Reader> {
        if namespace.engine.instance != self.engine.instance {
            return Err(Error::invalid("the namespace belongs to another open database"));
        }
        // It may have taken the name of one that was dropped, whose keys would seem to be missing.
        if namespace.family.id > self.newest_family {
            let message = format!("namespace {:?} is newer than the snapshot", namespace.name());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        Ok(Reader { family: namespace.family.clone(), ..self.default.clone() })
    }
}

impl Snapshot {
    /// What must still be as this snapshot sees it.
    pub(crate) fn read_set(&self, engine: &Engine, spans: Vec<Span>) -> Result<Arc<ReadSet>> {
        let moment = self.moment.as_deref().filter(|_| engine.instance == self.engine.instance);
        let moment = moment
            .ok_or_else(|| Error::invalid("the snapshot belongs to another open database"))?;
        if spans.iter().any(|span| span.family > self.newest_family) {
            return Err(Error::conflict("a namespace that it read has been created"));
        }
        engine.read_set(moment, spans).map(Arc::new)
    }
}

impl Deref for Snapshot {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.default
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("sequence", &self.sequence).finish_non_exhaustive()
    }
}
