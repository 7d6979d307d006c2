//! Turning the file layer's errors, and any panic, into RocksDB's statuses.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use tierkv_fs::ErrorKind;

use super::bridge::ffi::Code;

thread_local!(static LAST_ERROR: Cell<String> = const { Cell::new(String::new()) });

pub(super) struct Failure(pub Code, pub String);

impl From<tierkv_fs::Error> for Failure {
    fn from(error: tierkv_fs::Error) -> Self {
        let code = match error.kind() {
            _ if error.is_shortage() => Code::NoDescriptor,
            ErrorKind::NotFound => Code::PathNotFound,
            ErrorKind::NoSpace => Code::NoSpace,
            ErrorKind::WouldBlock => return Self(Code::Busy, String::new()),
            ErrorKind::Unsupported => Code::NotSupported,
            // Damage too: `Corruption` would end the replay of a log without a word.
            _ => Code::IoError,
        };
        Self(code, error.to_string())
    }
}

impl Failure {
    /// For the two calls of which RocksDB expects `NotFound` rather than `PathNotFound`.
    pub fn plainly(self) -> Self {
        if self.0 == Code::PathNotFound { Self(Code::NotFound, self.1) } else { self }
    }
}

#[inline]
pub(super) fn answer(call: impl FnOnce() -> Result<(), Failure>) -> Code {
    let panicked = |_| Err(Failure(Code::IoError, "tierkv's file layer panicked".to_owned()));
    match catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(panicked) {
        Ok(()) => Code::Ok,
        Err(Failure(code, message)) => {
            // RocksDB's own thread-locals may close a file after ours are gone.
            let _ = LAST_ERROR.try_with(|last| last.set(message));
            code
        }
    }
}

pub(super) fn last_error() -> String {
    LAST_ERROR.try_with(Cell::take).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error() {
        assert!(answer(|| panic!("on purpose")) == Code::IoError);
        assert!(last_error().contains("panicked"));
    }
}
