//! Small text files that begin with a version and end with a checksum.

use crate::base::error::{Error, ErrorKind, Result};

pub(crate) struct TextFormat {
    /// What comes before the version, on the first line.
    pub heading: &'static str,
    pub version: u64,
    /// What to do about a damaged file.
    pub advice: &'static str,
}

impl TextFormat {
    /// `body` is whole lines.
    pub fn seal(&self, body: &str) -> String {
        let text = format!("{}{}\n{body}", self.heading, self.version);
        format!("{text}checksum {:08x}\n", checksum(&text))
    }

    /// Gives `parse` the body.
    pub fn read<T>(&self, text: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        let version =
            text.lines().next().and_then(|it| it.strip_prefix(self.heading)?.parse().ok());
        if version.is_some_and(|version: u64| version > self.version) {
            return Err(Error::new(
                ErrorKind::Incompatible,
                "it is from a newer version of tierkv",
            ));
        }
        let whole = text.rsplit_once("checksum ").filter(|(sealed, sum)| {
            u64::from_str_radix(sum.trim(), 16).is_ok_and(|sum| sum == checksum(sealed))
        });
        let parsed = whole.and_then(|(sealed, _)| parse(sealed.split_once('\n')?.1));
        parsed.ok_or_else(|| {
            Error::new(ErrorKind::Corruption, format!("it is damaged. {}", self.advice))
        })
    }
}

fn checksum(text: &str) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, text.as_bytes())
}
