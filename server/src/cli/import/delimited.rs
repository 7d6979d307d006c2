//! Splits CSV and TSV into cells.
//!
//! The `csv` crate would take a quote that is never closed, or text after one, without a word,
//! and has no bound on a row.

use anyhow::{Result, bail, ensure};
use memchr::memchr;

use super::lines::Lines;

const ADVICE: &str = "give --no-quotes if quotes are ordinary characters here";
/// Twice as many as a spreadsheet can have.
const MAX_CELLS: usize = 32_768;

#[derive(Clone, Copy)]
pub struct Dialect {
    pub separator: u8,
    pub has_quotes: bool,
    /// Whether a space after a separator belongs to it.
    pub is_spaced: bool,
}

pub struct Row {
    pub line: u64,
    pub cells: Vec<Vec<u8>>,
}

impl Row {
    /// How many cells there are, up to the last that is not blank.
    pub fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim_ascii().is_empty()).map_or(0, |last| last + 1)
    }
}

pub struct Rows {
    pub lines: Lines,
    pub dialect: Dialect,
}

impl Rows {
    /// The next row that is not blank.
    pub fn next(&mut self) -> Result<Option<Row>> {
        while self.lines.advance()? {
            let row = self.read_row()?;
            // What has no quotes was written by a program, which means its spaces.
            let has_bytes =
                || !self.dialect.has_quotes && row.cells.iter().any(|it| !it.is_empty());
            if row.width() > 0 || has_bytes() {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    fn read_row(&mut self) -> Result<Row> {
        let Dialect { separator, has_quotes, is_spaced } = self.dialect;
        let (line, mut cells, mut at) = (self.lines.number(), Vec::new(), 0);
        let mut room = self.lines.max_bytes();
        loop {
            let rest = &self.lines.split().0[at..];
            let cell = if has_quotes && rest.starts_with(b"\"") {
                at += 1;
                self.read_quoted(line, &mut at, room)?
            } else {
                let length = memchr(separator, rest).unwrap_or(rest.len());
                at += length;
                rest[..length].to_vec()
            };
            room = room.saturating_sub(cell.len());
            cells.push(cell);
            ensure!(cells.len() <= MAX_CELLS, "line {line}: it has over {MAX_CELLS} cells");
            match self.lines.split().0.get(at) {
                None => return Ok(Row { line, cells }),
                Some(&byte) if byte == separator => {
                    at += 1;
                    at += usize::from(is_spaced && self.lines.split().0.get(at) == Some(&b' '));
                }
                Some(_) => bail!("line {line}: text follows a closing quote; {ADVICE}"),
            }
        }
    }

    /// Reads from after an opening quote to after the closing one, which may be on a later line.
    fn read_quoted(&mut self, line: u64, at: &mut usize, room: usize) -> Result<Vec<u8>> {
        let mut cell = Vec::new();
        loop {
            let (text, end) = self.lines.split();
            let rest = &text[*at..];
            let Some(quote) = memchr(b'"', rest) else {
                cell.extend_from_slice(rest);
                cell.extend_from_slice(end);
                ensure!(
                    cell.len() <= room,
                    "line {line}: a quote is not closed within --max-row; {ADVICE}"
                );
                ensure!(self.lines.advance()?, "line {line}: a quote is never closed; {ADVICE}");
                *at = 0;
                continue;
            };
            cell.extend_from_slice(&rest[..quote]);
            *at += quote + 1;
            if rest.get(quote + 1) != Some(&b'"') {
                return Ok(cell);
            }
            cell.push(b'"');
            *at += 1;
        }
    }
}
