//! What every format's rows become.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use bytes::Bytes;

pub struct Record {
    /// Where it begins in the file, from 1.
    pub line: u64,
    pub key: Vec<u8>,
    pub value: Bytes,
    pub expires_at: Option<SystemTime>,
}

pub trait Records: Send {
    /// An error names its line.
    fn next(&mut self) -> Result<Option<Record>>;
}

/// From milliseconds since 1970, where 0 is never.
pub fn expiry(milliseconds: u64) -> Option<SystemTime> {
    (milliseconds > 0).then(|| SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds))
}

pub fn from_hex(what: &str, text: &[u8]) -> Result<Vec<u8>> {
    let digits = text.trim_ascii();
    hex::decode(digits.strip_prefix(b"0x").unwrap_or(digits))
        .with_context(|| format!("the {what} is not hexadecimal"))
}

/// A code page cannot be told from the bytes, so it is never guessed.
pub fn text(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).ok().context(
        "it is not valid text; name the file's encoding, as in --encoding windows-1252, or save it as UTF-8",
    )
}
