//! The id by which a repeated write is recognised.

use std::{fmt, str::FromStr, time::Duration};

use tonic::Status;

/// For at least this long, the cluster remembers what became of a request.
pub const REQUEST_WINDOW: Duration = Duration::from_secs(60);

/// One attempt at one write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub(crate) id: [u8; 16],
    pub(crate) attempt: u32,
}

impl Request {
    /// Whether an earlier attempt may have been made.
    pub fn is_repeat(&self) -> bool {
        self.attempt > 0
    }

    /// The same attempt at the part of this write that begins at `key`.
    #[must_use]
    pub fn part(self, key: &[u8]) -> Self {
        let hash = ring::digest::digest(&ring::digest::SHA256, &[&self.id, key].concat());
        Self { id: std::array::from_fn(|at| hash.as_ref()[at]), ..self }
    }
}

impl FromStr for Request {
    type Err = Status;

    fn from_str(text: &str) -> Result<Self, Status> {
        let mut id = [0; 16];
        let attempt = text.split_once('.').and_then(|(digits, attempt)| {
            hex::decode_to_slice(digits, &mut id).ok()?;
            attempt.parse().ok()
        });
        attempt.map(|attempt| Self { id, attempt }).ok_or_else(|| {
            Status::invalid_argument(
                "tierkv-request must be 32 hexadecimal digits, a dot and the attempt's number",
            )
        })
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", hex::encode(self.id), self.attempt)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_reads_back_and_a_malformed_one_is_refused() {
        let text = "000102030405060708090a0b0c0d0e0f.7";
        assert_eq!(text.parse::<Request>().unwrap().to_string(), text);
        for bad in ["", "00.1", &text[..32], &text[..33], &text.replace('7', "-")] {
            assert!(bad.parse::<Request>().is_err(), "{bad:?}");
        }
    }
}
