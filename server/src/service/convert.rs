//! Between the wire's terms and the database's.

use std::time::{Duration, SystemTime};

use tierkv::{Error, ErrorKind, KeyRange};
use tierkv_proto::v1;
use tonic::{Code, Status};

use super::Service;

const MAX_NAMESPACE_NAME: usize = 255;
/// Messages travel in a header, which clients limit to 8 KiB once percent-encoded.
const MAX_MESSAGE: usize = 2000;

pub fn status(error: Error) -> Status {
    let code = match error.kind() {
        // Sending the same key or value again can never succeed, unlike after an overload.
        ErrorKind::InvalidArgument | ErrorKind::TooLarge => Code::InvalidArgument,
        ErrorKind::NotFound => Code::NotFound,
        ErrorKind::AlreadyExists => Code::AlreadyExists,
        ErrorKind::ConditionFailed | ErrorKind::Incompatible => Code::FailedPrecondition,
        ErrorKind::FellBehind | ErrorKind::TooOld => Code::OutOfRange,
        ErrorKind::Conflict => Code::Aborted,
        ErrorKind::NoSpace => Code::ResourceExhausted,
        ErrorKind::Corruption => Code::DataLoss,
        ErrorKind::Cancelled => Code::Cancelled,
        ErrorKind::Closed | ErrorKind::Locked | ErrorKind::WouldBlock => Code::Unavailable,
        _ => Code::Internal,
    };
    let message = error.to_string();
    Status::new(code, &message[..message.floor_char_boundary(MAX_MESSAGE)])
}

pub fn stopping() -> Status {
    Status::unavailable("the server is stopping")
}

/// The bytes that a read needs, if it failed for want of them.
pub fn needed_bytes(error: &Error) -> Option<usize> {
    error.needed_bytes().map(|bytes| bytes as usize)
}

pub fn namespace_name(name: &str) -> Result<&str, Status> {
    check_size("namespace's name", name.len(), MAX_NAMESPACE_NAME).map(|()| name)
}

/// On the wire, 0 stands for no duration.
pub fn duration(milliseconds: u64) -> Option<Duration> {
    (milliseconds > 0).then(|| Duration::from_millis(milliseconds))
}

pub fn unix_milliseconds(time: Option<SystemTime>) -> u64 {
    let since_1970 = time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    since_1970.map_or(0, |duration| duration.as_millis().try_into().unwrap_or(u64::MAX))
}

pub fn backup_info(backup: tierkv::BackupInfo) -> v1::BackupInfo {
    v1::BackupInfo {
        incremental: backup.is_incremental,
        taken_at_ms: unix_milliseconds(Some(backup.taken_at)),
        bytes: backup.bytes,
        own_bytes: backup.own_bytes,
        name: backup.name,
    }
}

impl Service {
    pub(super) fn check_key(&self, key: &[u8]) -> Result<(), Status> {
        check_size("key", key.len(), self.db.limits().key_size as usize)
    }

    /// The keys that satisfy whichever bounds are not empty.
    pub(super) fn range(
        &self,
        start: &[u8],
        end: &[u8],
        prefix: &[u8],
    ) -> Result<KeyRange, Status> {
        // One byte more lets a bound lie just after the longest key.
        let longest = start.len().max(end.len()).max(prefix.len());
        check_size("range's bound", longest, self.db.limits().key_size as usize + 1)?;
        let bounds =
            if end.is_empty() { KeyRange::starting_at(start) } else { KeyRange::new(start, end) };
        Ok(if prefix.is_empty() { bounds } else { bounds.intersect(&KeyRange::prefix(prefix)) })
    }
}

fn check_size(what: &str, bytes: usize, limit: usize) -> Result<(), Status> {
    if bytes <= limit {
        return Ok(());
    }
    Err(Status::invalid_argument(format!(
        "the {what} takes {bytes} bytes, and the limit is {limit}"
    )))
}
