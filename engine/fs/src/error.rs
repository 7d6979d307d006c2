//! Errors: a kind to act on, and a message that names the file.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

/// The result of a file-layer call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in terms that a caller can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The path does not exist.
    NotFound,
    /// The path exists already.
    AlreadyExists,
    /// A disk is full. The call may be repeated once there is room.
    NoSpace,
    /// Another process, or another [`Fs`](crate::Fs), has the directory open.
    Locked,
    /// The read would have waited inside [`Fs::without_waiting`](crate::Fs::without_waiting).
    WouldBlock,
    /// An option or argument is impossible.
    InvalidInput,
    /// Stored bytes fail their checksum or make no sense.
    Damaged,
    /// A device, ring or tier is missing or belongs to something else. Nothing was changed.
    Mismatch,
    /// The platform cannot do this, or the data was stored by a newer version.
    Unsupported,
    /// The progress callback asked to stop.
    Cancelled,
    /// Any other failure of the disk.
    Io,
}

/// A failed file-layer call.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    path: Option<PathBuf>,
    message: String,
    is_shortage: bool,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The file or directory at fault, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, path: None, message: message.into(), is_shortage: false }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub(crate) fn at(kind: ErrorKind, path: &Path, problem: impl Display) -> Self {
        // Debug quoting keeps control characters in a user's path out of logs and terminals.
        Self { path: Some(path.to_owned()), ..Self::new(kind, format!("{path:?}: {problem}")) }
    }

    pub(crate) fn io(path: &Path, action: impl Display, cause: &io::Error) -> Self {
        use io::ErrorKind as Os;
        let kind = match cause.kind() {
            Os::NotFound | Os::NotADirectory => ErrorKind::NotFound,
            Os::AlreadyExists => ErrorKind::AlreadyExists,
            Os::StorageFull | Os::QuotaExceeded => ErrorKind::NoSpace,
            Os::Unsupported | Os::CrossesDevices | Os::TooManyLinks => ErrorKind::Unsupported,
            _ => ErrorKind::Io,
        };
        let is_shortage = is_shortage(cause);
        Self { is_shortage, ..Self::at(kind, path, format_args!("cannot {action}: {cause}")) }
    }

    pub(crate) fn advise(self, advice: &str) -> Self {
        Self { message: format!("{}. {advice}", self.message), ..self }
    }

    /// Whether the process or the machine had no file descriptor left. Such an error never sticks,
    /// so the call may be repeated.
    pub fn is_shortage(&self) -> bool {
        self.is_shortage
    }
}

/// Whether the process or the machine has run out of descriptors. The call has then done nothing.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind {
            ErrorKind::NotFound => io::ErrorKind::NotFound,
            ErrorKind::AlreadyExists => io::ErrorKind::AlreadyExists,
            ErrorKind::NoSpace => io::ErrorKind::StorageFull,
            ErrorKind::Locked => io::ErrorKind::ResourceBusy,
            ErrorKind::WouldBlock => io::ErrorKind::WouldBlock,
            ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::Damaged | ErrorKind::Mismatch => io::ErrorKind::InvalidData,
            ErrorKind::Unsupported => io::ErrorKind::Unsupported,
            ErrorKind::Cancelled | ErrorKind::Io => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Attaches the path and the action to an error of the disk.
pub(crate) trait Context<T> {
    fn context(self, path: &Path, action: &str) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, path: &Path, action: &str) -> Result<T> {
        self.map_err(|cause| Error::io(path, action, &cause))
    }
}

/// Turns "not found" into `None`.
pub(crate) fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}
