//! The text that RocksDB's `ldb dump` prints.

use anyhow::{Context, Result, bail, ensure};
use memchr::memmem;

use super::{
    lines::Lines,
    record::{self, Record, Records, from_hex},
};

const ARROW: &[u8] = b" ==> ";
const LAST_LINE: &[u8] = b"Keys in range: ";
const ADVICE: &str = "dump with `ldb dump --hex`, which can hold any bytes";

pub struct Dump {
    lines: Lines,
    /// Of keys and of values, since `ldb` has a flag for each.
    is_hex: [bool; 2],
    /// Otherwise it may hold any bytes.
    must_be_text: bool,
    /// Since the start, or since the last line of an earlier dump.
    count: u64,
}

/// Whether a file that begins with this line is a dump.
pub fn begins_dump(line: &[u8]) -> bool {
    line.starts_with(LAST_LINE) || memmem::find(line, ARROW).is_some()
}

/// Whether all the keys, and all the values, in the start of a dump look like `ldb`'s hexadecimal.
pub fn looks_hex(start: &[u8]) -> [bool; 2] {
    let is_hex = |text: &[u8]| {
        let is_digit = |byte: &u8| matches!(byte, b'0'..=b'9' | b'A'..=b'F');
        // The sample may end anywhere in a line.
        b"0x".starts_with(text)
            || text.strip_prefix(b"0x").is_some_and(|it| it.iter().all(is_digit))
    };
    let rows = || start.split(|byte| matches!(byte, b'\r' | b'\n')).filter_map(split);
    [0, 1].map(|side| {
        rows().next().is_some_and(|row| row[side].starts_with(b"0x"))
            && rows().all(|row| is_hex(row[side]))
    })
}

fn split(line: &[u8]) -> Option<[&[u8]; 2]> {
    memmem::find(line, ARROW).map(|at| [&line[..at], &line[at + ARROW.len()..]])
}

impl Dump {
    pub fn new(lines: Lines, is_hex: [bool; 2], must_be_text: bool) -> Self {
        Self { lines, is_hex, must_be_text, count: 0 }
    }

    /// `None` for a line that holds no record.
    fn parse(&mut self) -> Result<Option<Record>> {
        let (line, (text, end)) = (self.lines.number(), self.lines.split());
        if self.must_be_text {
            record::text(text)?;
        }
        // In a dump of text, a blank line is the end of the value before it.
        if text.trim_ascii().is_empty() && (self.count == 0 || self.is_hex[1]) {
            return Ok(None);
        }
        let Some([key, value]) = split(text) else {
            let Some(count) = text.strip_prefix(LAST_LINE) else {
                bail!("it has no ` ==> `; {ADVICE}")
            };
            let (said, found) =
                (String::from_utf8_lossy(count.trim_ascii()), std::mem::take(&mut self.count));
            ensure!(
                said == found.to_string(),
                "the dump says that it has {said:?} keys, but it has {found}"
            );
            return Ok(None);
        };
        ensure!(!end.is_empty(), "it has no line end, so the dump may have been cut short");
        ensure!(split(value).is_none(), "it has ` ==> ` twice; {ADVICE}");
        let decode = |what, text: &[u8], is_hex| match is_hex {
            true if text.starts_with(b"0x") => from_hex(what, text),
            true => bail!(
                "the {what} is not hexadecimal, as the first were; give --format ldb-text if none is"
            ),
            false => Ok(text.to_vec()),
        };
        let (key, value) =
            (decode("key", key, self.is_hex[0])?, decode("value", value, self.is_hex[1])?);
        self.count += 1;
        Ok(Some(Record { line, key, value: value.into(), expires_at: None }))
    }
}

impl Records for Dump {
    fn next(&mut self) -> Result<Option<Record>> {
        while self.lines.advance()? {
            if let Some(record) =
                self.parse().with_context(|| format!("line {}", self.lines.number()))?
            {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }
}
