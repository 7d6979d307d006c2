//! How the program ends.

use std::{
    fmt,
    io::{self, Write},
    process::ExitCode,
};

use tierkv_proto::Code;

/// The command worked, and its answer is no.
#[derive(Debug)]
pub struct No(pub String);

/// The arguments or settings are wrong.
#[derive(Debug)]
pub struct Usage(pub String);

impl Usage {
    pub fn wrap(error: anyhow::Error) -> Self {
        Self(format!("{error:#}"))
    }
}

impl fmt::Display for No {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for No {}
impl std::error::Error for Usage {}

/// Prints the error, if any, and chooses the exit status.
pub fn report(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // A reader such as `head` has had enough.
    if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let call_code = error.downcast_ref::<tierkv_proto::Error>().map(tierkv_proto::Error::code);
    let db_kind = error.downcast_ref::<tierkv::Error>().map(tierkv::Error::kind);
    let status = match call_code {
        _ if error.is::<No>() => 1,
        _ if error.is::<Usage>() || db_kind == Some(tierkv::ErrorKind::InvalidArgument) => 2,
        Some(Code::InvalidArgument) => 2,
        Some(Code::Unavailable | Code::DeadlineExceeded) => 4,
        _ => 3,
    };
    let _ = writeln!(io::stderr(), "tierkv: {error:#}");
    ExitCode::from(status)
}
