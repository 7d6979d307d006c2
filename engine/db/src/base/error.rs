//! Errors, each with a kind to act on.

use std::borrow::Cow;
use std::fmt;

use bytes::Bytes;

/// The result of a database call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for a program to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or argument is not valid.
    InvalidArgument,
    /// A key, value, batch or result is over its limit. See [`Error::needed_bytes`].
    TooLarge,
    /// The namespace, database or backup does not exist.
    NotFound,
    /// The namespace exists already, or the destination is not empty.
    AlreadyExists,
    /// A batch's condition did not hold, and nothing was written. See [`Error::failed_condition`].
    ConditionFailed,
    /// The changes that a watcher needs are no longer kept. See [`Error::oldest_sequence`].
    FellBehind,
    /// A `try_` call would have had to wait. Repeat it with the blocking or async call.
    WouldBlock,
    /// The database is open elsewhere.
    Locked,
    /// The files need something that this version or these settings lack. Nothing was changed.
    Incompatible,
    /// A device, ring or tier is missing or belongs to something else. Nothing was changed.
    Mismatch,
    /// Stored bytes are damaged.
    Corruption,
    /// A disk is full. Deletes still work, and other writes resume by themselves once it has room.
    NoSpace,
    /// A read, write or sync failed.
    Io,
    /// The progress callback asked to stop.
    Cancelled,
    /// The database was closed.
    Closed,
    /// Something that a transaction read has changed or expired since. Nothing was written, and
    /// repeating the transaction may succeed.
    Conflict,
    /// A transaction began too long ago, or too many writes ago, to be checked. Nothing was written.
    TooOld,
}

/// A failure, with a message for people. Messages never hold keys or values.
#[derive(Clone)]
pub struct Error(Box<Parts>);

#[derive(Clone)]
struct Parts {
    kind: ErrorKind,
    message: Cow<'static, str>,
    detail: Detail,
}

#[derive(Clone)]
enum Detail {
    None,
    Needed(u64),
    Oldest(u64),
    NeedsOwnProgram,
    Condition { index: usize, current: Option<Bytes> },
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// For [`ErrorKind::ConditionFailed`]: which of the batch's conditions, counted from 0.
    pub fn failed_condition(&self) -> Option<usize> {
        match self.0.detail {
            Detail::Condition { index, .. } => Some(index),
            _ => None,
        }
    }

    /// For [`ErrorKind::TooLarge`]: how many bytes the request or result takes. For a value that
    /// was refused unread, this is an estimate.
    pub fn needed_bytes(&self) -> Option<u64> {
        match self.0.detail {
            Detail::Needed(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// For [`ErrorKind::FellBehind`]: the lowest sequence number that a watch can start after.
    pub fn oldest_sequence(&self) -> Option<u64> {
        match self.0.detail {
            Detail::Oldest(sequence) => Some(sequence),
            _ => None,
        }
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Parts { kind, message: message.into(), detail: Detail::None }))
    }

    pub(crate) fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    pub(crate) fn would_block() -> Self {
        Self::new(ErrorKind::WouldBlock, "the call would have to wait")
    }

    pub(crate) fn closed() -> Self {
        Self::new(ErrorKind::Closed, "the database is closed")
    }

    pub(crate) fn no_thread(cause: std::io::Error) -> Self {
        Self::new(ErrorKind::Io, format!("cannot start a thread: {cause}"))
    }

    pub(crate) fn too_large(what: &str, bytes: u64, limit: u64) -> Self {
        let message = format!("the {what} takes {bytes} bytes, and the limit is {limit}");
        Self::new(ErrorKind::TooLarge, message).with(Detail::Needed(bytes))
    }

    pub(crate) fn condition(index: usize, current: Option<Bytes>) -> Self {
        Self::new(ErrorKind::ConditionFailed, format!("condition {index} does not hold"))
            .with(Detail::Condition { index, current })
    }

    pub(crate) fn conflict(how: &str) -> Self {
        Self::new(ErrorKind::Conflict, format!("conflict: since the transaction began, {how}"))
    }

    pub(crate) fn read_expired() -> Self {
        Self::conflict("a key that it read has expired")
    }

    pub(crate) fn too_old(why: &str) -> Self {
        Self::new(ErrorKind::TooOld, format!("the transaction is too old to be checked: {why}"))
    }

    pub(crate) fn fell_behind(oldest: u64) -> Self {
        let message = format!(
            "the watcher fell behind: only changes after sequence number {oldest} are kept; \
             scan a snapshot and watch from its sequence number"
        );
        Self::new(ErrorKind::FellBehind, message).with(Detail::Oldest(oldest))
    }

    pub(crate) fn changed_history(after: u64, oldest: u64) -> Self {
        let message = format!(
            "sequence number {after} is not part of this database's history, which a restore or a \
             crash has cut short; scan a snapshot and watch from its sequence number"
        );
        Self::new(ErrorKind::FellBehind, message).with(Detail::Oldest(oldest))
    }

    /// The database is sound, but takes code that only the program that wrote it has.
    pub(crate) fn needs_own_program(message: String) -> Self {
        Self::new(ErrorKind::Incompatible, message).with(Detail::NeedsOwnProgram)
    }

    pub(crate) fn is_for_own_program(&self) -> bool {
        matches!(self.0.detail, Detail::NeedsOwnProgram)
    }

    /// Classifies the text of a RocksDB status, which is all that its C API gives.
    pub(crate) fn from_status(status: String) -> Self {
        let kind = match status.split(':').next().unwrap_or_default() {
            _ if status.ends_with("Manual compaction paused") => return Self::closed(),
            "Resource busy" | "Result incomplete" => ErrorKind::WouldBlock,
            "Corruption" => ErrorKind::Corruption,
            "Invalid argument" => ErrorKind::InvalidArgument,
            "Not implemented" => ErrorKind::Incompatible,
            "NotFound" | "Column family dropped" => ErrorKind::NotFound,
            "Shutdown in progress" => ErrorKind::Closed,
            "Compaction too large" => ErrorKind::NoSpace,
            _ if status.starts_with("IO error: No space left") => ErrorKind::NoSpace,
            _ => ErrorKind::Io,
        };
        Self::new(kind, status)
    }

    /// The value that a failed condition found.
    pub(crate) fn into_current_value(self) -> Option<Bytes> {
        match self.0.detail {
            Detail::Condition { current, .. } => current,
            _ => None,
        }
    }

    pub(crate) fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message).into();
        self
    }

    fn with(mut self, detail: Detail) -> Self {
        self.0.detail = detail;
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.message)
    }
}

impl std::error::Error for Error {}

impl From<tierkv_fs::Error> for Error {
    fn from(error: tierkv_fs::Error) -> Self {
        use tierkv_fs::ErrorKind as Fs;
        let kind = match error.kind() {
            Fs::NotFound => ErrorKind::NotFound,
            Fs::AlreadyExists => ErrorKind::AlreadyExists,
            Fs::NoSpace => ErrorKind::NoSpace,
            Fs::Locked => ErrorKind::Locked,
            Fs::WouldBlock => ErrorKind::WouldBlock,
            Fs::InvalidInput => ErrorKind::InvalidArgument,
            Fs::Damaged => ErrorKind::Corruption,
            Fs::Mismatch => ErrorKind::Mismatch,
            Fs::Unsupported => ErrorKind::Incompatible,
            Fs::Cancelled => ErrorKind::Cancelled,
            _ => ErrorKind::Io,
        };
        Self::new(kind, error.to_string())
    }
}
