use std::{error::Error as _, fmt};

use tonic::{Code, Status};

/// The result of a call.
pub type Result<T> = std::result::Result<T, Error>;

/// A call failed, at the server or on the way there.
///
/// Act on [`code`](Self::code). A write that failed with `Unavailable`, `DeadlineExceeded`,
/// `Cancelled` or `Unknown` may still have been applied.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    code: Code,
    message: String,
}

impl Error {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    /// The gRPC status code.
    pub fn code(&self) -> Code {
        self.code
    }

    /// What went wrong, for people.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether the call was refused because it needs more than a sharded namespace promises, as a
    /// batch over two prefixes does. Nothing was written.
    pub fn is_sharding_refusal(&self) -> bool {
        self.code == Code::FailedPrecondition && self.message.contains("sharded")
    }
}

/// The innermost cause, since the outer ones of a transport error only say "transport error".
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let Some(source) = status.source() else {
            return Self::new(status.code(), status.message());
        };
        let mut causes = std::iter::successors(Some(source), |&cause| cause.source());
        if causes.any(|cause| cause.is::<tonic::TimeoutExpired>()) {
            return Self::new(Code::DeadlineExceeded, "the deadline passed");
        }
        // Only a status made on this side has a source. These codes then mean a broken connection.
        let code = match status.code() {
            Code::Unknown | Code::Internal => Code::Unavailable,
            code => code,
        };
        Self::new(code, format!("the connection failed: {}", root_cause(source)))
    }
}

impl From<crate::v1::Failure> for Error {
    fn from(failure: crate::v1::Failure) -> Self {
        Self::new(Code::from_i32(failure.code), failure.message)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:?})", self.message, self.code)
    }
}

impl std::error::Error for Error {}
