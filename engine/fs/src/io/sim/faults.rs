//! Which calls go wrong, and how.

use std::io;
use std::path::Path;

use fastrand::Rng;
use rustix::io::Errno;

/// A kind of call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// Opening without creating, or mapping.
    Open,
    /// `stat`, `list`, `free_space` and `canonical`.
    Inspect,
    /// Reading a file.
    Read,
    /// Opening or locking a file that is created if need be.
    Create,
    /// Writing a file.
    Write,
    /// `set_len` and `allocate`.
    Resize,
    /// Linking, renaming and removing, and making a directory.
    Name,
    /// Syncing a file.
    Sync,
    /// Syncing a directory.
    SyncDir,
    /// Persisting part of a mapping. On persistent memory this cannot fail.
    Persist,
}

impl Call {
    pub(super) fn is_change(self) -> bool {
        !matches!(self, Self::Open | Self::Inspect | Self::Read)
    }
}

/// What goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// `ENOSPC`, from calls that change something. A sync loses some of its writes.
    NoSpace,
    /// `EIO`. A write may be done in part, and a sync loses some of its writes.
    Io,
    /// `EINTR`, before anything is done.
    Interrupted,
    /// `EMFILE`, from calls that open a file.
    NoDescriptor,
    /// A read, or a write of more than one sector, moves only part of its bytes.
    Short,
    /// A sync does nothing and reports success, as if the program had left it out.
    Skipped,
}

impl Fault {
    fn suits(self, call: Call) -> bool {
        match self {
            Self::NoSpace => call.is_change(),
            Self::Io | Self::Interrupted => true,
            Self::NoDescriptor => matches!(call, Call::Open | Call::Create),
            Self::Short => matches!(call, Call::Read | Call::Write),
            Self::Skipped => matches!(call, Call::Sync | Call::SyncDir | Call::Persist),
        }
    }
}

/// What a call with this fault reports.
pub(super) fn outcome(fault: Option<Fault>) -> io::Result<()> {
    match fault {
        Some(Fault::NoSpace) => Err(Errno::NOSPC.into()),
        Some(Fault::NoDescriptor) => Err(Errno::MFILE.into()),
        Some(Fault::Io) => Err(Errno::IO.into()),
        Some(Fault::Interrupted) => Err(Errno::INTR.into()),
        Some(Fault::Short | Fault::Skipped) | None => Ok(()),
    }
}

/// A fault and the calls that it strikes: all that it suits, until narrowed.
///
/// ```
/// use tierkv_fs::io::sim::{Call, Fault, Rule, SimDisk};
/// SimDisk::new(1).inject(Rule::new(Fault::Io).on(&[Call::Sync]).path(".sst").times(1));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Rule {
    fault: Fault,
    calls: Option<Vec<Call>>,
    path: String,
    one_in: u32,
    times: u64,
}

impl Rule {
    /// Strikes every call that `fault` suits.
    pub fn new(fault: Fault) -> Self {
        Self { fault, calls: None, path: String::new(), one_in: 1, times: u64::MAX }
    }

    /// Only these calls.
    pub fn on(self, calls: &[Call]) -> Self {
        Self { calls: Some(calls.to_vec()), ..self }
    }

    /// Only paths that contain `part`. An open file goes by the path that opened it.
    pub fn path(self, part: &str) -> Self {
        Self { path: part.to_owned(), ..self }
    }

    /// Only one call in so many, at random.
    pub fn one_in(self, one_in: u32) -> Self {
        Self { one_in, ..self }
    }

    /// Only so many times.
    pub fn times(self, times: u64) -> Self {
        Self { times, ..self }
    }

    pub(super) fn strike(&mut self, call: Call, path: &Path, rng: &mut Rng) -> Option<Fault> {
        let strikes = self.times > 0
            && self.fault.suits(call)
            && self.calls.as_ref().is_none_or(|calls| calls.contains(&call))
            && path.to_string_lossy().contains(&self.path)
            && rng.u32(..self.one_in) == 0;
        self.times -= u64::from(strikes);
        strikes.then_some(self.fault)
    }
}
