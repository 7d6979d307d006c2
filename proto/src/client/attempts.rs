//! Decides whether a call to a cluster is repeated, and what is reported when it is given up.

use std::{error::Error as _, time::Duration};

use tonic::{Code, ConnectError, Status, TimeoutExpired};

use crate::{Error, Result};

pub(super) const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// How a call may be repeated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Repeat {
    /// It acts on the node that is asked, or is not safe to do twice.
    Never,
    /// Doing it twice does no harm.
    Freely,
    /// A write, which the cluster applies once for each request id.
    UnderOneId,
}

/// The history of one call. A method that fails gives the error that ends the call.
pub(super) struct Attempts {
    repeat: Repeat,
    /// No repeat begins later, which leaves it half of the request window to arrive in.
    patience: Duration,
    begun: u32,
    pause: Duration,
    is_in_flight: bool,
    /// Whether an attempt that has ended may have been applied.
    is_in_doubt: bool,
    last_error: Option<Error>,
}

impl Attempts {
    pub(super) fn new(repeat: Repeat, request_window: Duration) -> Self {
        Self {
            repeat,
            patience: if repeat == Repeat::Never { Duration::ZERO } else { request_window / 2 },
            begun: 0,
            pause: FIRST_PAUSE,
            is_in_flight: false,
            is_in_doubt: false,
            last_error: None,
        }
    }

    /// The number of the next attempt.
    pub(super) fn begin(&mut self, elapsed: Duration) -> Result<u32> {
        self.check_patience(elapsed)?;
        self.is_in_flight = true;
        self.begun += 1;
        Ok(self.begun - 1)
    }

    pub(super) fn failed(&mut self, status: Status) -> Result<()> {
        self.is_in_flight = false;
        let was_refused = match status.source() {
            None => status.code() == Code::Unavailable,
            Some(_) => is_caused_by::<ConnectError>(&status),
        };
        let is_transient = is_transient(&status);
        let error = Error::from(status);
        if is_transient {
            self.is_in_doubt |= !was_refused;
            self.last_error = Some(error);
            return Ok(());
        }
        match error.code() {
            // These judge the write itself, which the cluster does after it has looked up the id.
            Code::Aborted
            | Code::OutOfRange
            | Code::AlreadyExists
            | Code::NotFound
            | Code::FailedPrecondition
            | Code::InvalidArgument => return Err(error),
            Code::DeadlineExceeded | Code::Cancelled => self.is_in_doubt = true,
            _ => {}
        }
        Err(self.give_up(error))
    }

    pub(super) fn found_no_member(&mut self, error: Error) {
        self.last_error = Some(error);
    }

    /// How long to wait before the next attempt. It is random, to spread out the callers.
    pub(super) fn pause(&mut self, elapsed: Duration) -> Result<Duration> {
        self.check_patience(elapsed)?;
        let pause = self.pause.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        Ok(pause)
    }

    /// The error for when the caller's timeout ends the call.
    pub(super) fn out_of_time(&mut self) -> Error {
        self.is_in_doubt |= self.is_in_flight;
        let message = match &self.last_error {
            Some(error) => format!("the deadline passed, after this: {}", error.message()),
            None => "the deadline passed".into(),
        };
        self.give_up(Error::new(Code::DeadlineExceeded, message))
    }

    fn check_patience(&self, elapsed: Duration) -> Result<()> {
        match &self.last_error {
            Some(error) if elapsed >= self.patience => Err(self.give_up(error.clone())),
            _ => Ok(()),
        }
    }

    fn give_up(&self, error: Error) -> Error {
        if self.repeat != Repeat::UnderOneId || !self.is_in_doubt {
            return error;
        }
        let is_late = error.code() == Code::DeadlineExceeded;
        let code = if is_late { Code::DeadlineExceeded } else { Code::Unknown };
        Error::new(code, format!("the write may or may not have been applied: {}", error.message()))
    }
}

/// Whether another attempt, or another member, may do better.
pub(super) fn is_transient(status: &Status) -> bool {
    match status.source() {
        None => matches!(status.code(), Code::Unavailable | Code::Unknown),
        // Only a status made on this side has a source.
        Some(_) => !is_caused_by::<TimeoutExpired>(status),
    }
}

fn is_caused_by<E: std::error::Error + 'static>(status: &Status) -> bool {
    std::iter::successors(status.source(), |&cause| cause.source()).any(|cause| cause.is::<E>())
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    const WINDOW: Duration = Duration::from_secs(60);

    fn broken() -> Status {
        Status::from_error(Box::new(io::Error::from(io::ErrorKind::ConnectionReset)))
    }

    fn unreachable() -> Status {
        Status::from_error(Box::new(ConnectError("refused".into())))
    }

    /// The error of a call whose attempts fail like this, and which then runs out of patience.
    fn outcome(repeat: Repeat, failures: impl IntoIterator<Item = Status>) -> Error {
        let mut attempts = Attempts::new(repeat, WINDOW);
        let all = failures.into_iter().zip(0..).try_for_each(|(status, number)| {
            assert_eq!(attempts.begin(Duration::ZERO)?, number);
            attempts.failed(status)
        });
        all.and_then(|()| attempts.begin(WINDOW / 2)).unwrap_err()
    }

    #[test]
    fn a_write_that_no_member_took_is_unavailable() {
        let error = outcome(Repeat::UnderOneId, [unreachable(), Status::unavailable("no leader")]);
        assert_eq!((error.code(), error.message()), (Code::Unavailable, "no leader"));
    }

    #[test]
    fn a_write_stays_in_doubt_through_later_refusals() {
        for first in [broken, || Status::unknown("lost the lead")] {
            for last in [unreachable(), Status::resource_exhausted("busy")] {
                let error = outcome(Repeat::UnderOneId, [first(), last]);
                assert_eq!(error.code(), Code::Unknown);
                assert!(error.message().contains("may or may not"), "{error}");
            }
        }
    }

    #[test]
    fn a_verdict_on_the_write_ends_the_doubt() {
        let error = outcome(Repeat::UnderOneId, [broken(), Status::aborted("conflict")]);
        assert_eq!(error.code(), Code::Aborted);
    }

    #[test]
    fn a_read_is_never_in_doubt() {
        assert_eq!(outcome(Repeat::Freely, [broken(), broken()]).code(), Code::Unavailable);
    }

    #[test]
    fn a_call_on_one_node_has_one_attempt() {
        let failures = [Status::unavailable("first"), Status::unavailable("second")];
        assert_eq!(outcome(Repeat::Never, failures).message(), "first");
    }

    #[test]
    fn a_deadline_during_a_write_says_that_it_may_be_applied() {
        let mut attempts = Attempts::new(Repeat::UnderOneId, WINDOW);
        attempts.begin(Duration::ZERO).unwrap();
        let error = attempts.out_of_time();
        assert_eq!(error.code(), Code::DeadlineExceeded);
        assert!(error.message().contains("may or may not"), "{error}");
    }
}
