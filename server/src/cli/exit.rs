//! How the program ends.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use tierkv_proto::Code;

/// The command worked, and its answer is no.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct No(pub String);

/// The arguments or settings are wrong.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// What to try next. As the outermost context of an error, it gets a line of its own.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Hint(pub &'static str);

impl Usage {
    pub fn wrap(error: anyhow::Error) -> Self {
        Self(format!("{error:#}"))
    }
}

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
        Some(Code::Unavailable | Code::DeadlineExceeded | Code::Unknown) => 4,
        _ => 3,
    };
    let _ = match error.downcast_ref::<Hint>() {
        Some(hint) => {
            let causes: Vec<_> = error.chain().skip(1).map(ToString::to_string).collect();
            writeln!(io::stderr(), "tierkv: {}\nhint: {hint}", causes.join(": "))
        }
        None => writeln!(io::stderr(), "tierkv: {error:#}"),
    };
    ExitCode::from(status)
}
