//! Works out, from the start of a table, its separator, its header and which columns to take.

use std::io::Cursor;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use super::{
    delimited::{Dialect, Row, Rows},
    lines::Lines,
};

const SEPARATORS: [u8; 4] = *b"\t,;|";
/// The header is looked for in this many rows.
const SAMPLE_ROWS: usize = 50;
const EXPIRY_COLUMN: &str = "expires_at_ms";

#[derive(Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "CSV and TSV")]
pub struct TableFlags {
    /// The column of the keys: its name in the header, or its number from 1 [default: key, or 1]
    #[arg(long, value_name = "COLUMN")]
    key_column: Option<String>,
    /// The column of the values [default: value, or 2]
    #[arg(long, value_name = "COLUMN")]
    value_column: Option<String>,
    /// One character, or `tab` [default: whichever of tab , ; | fits]
    #[arg(long, visible_alias = "delimiter", value_name = "CHARACTER", value_parser = parse_separator)]
    pub separator: Option<u8>,
    /// The first row with two cells is a header, whatever it says
    #[arg(long, conflicts_with = "no_header")]
    header: bool,
    /// There is no header, even if the first row is `key,value`
    #[arg(long)]
    no_header: bool,
    /// Quotes are ordinary characters
    #[arg(long)]
    no_quotes: bool,
    /// Keys and values are hexadecimal
    #[arg(long)]
    pub hex: bool,
    /// Keys and values are as `scan` prints them; implies --no-quotes
    #[arg(long, conflicts_with = "hex")]
    pub escaped: bool,
}

/// Columns count from 0.
pub struct Layout {
    pub dialect: Dialect,
    /// The last line that holds no record, or 0.
    pub skipped_lines: u64,
    /// Whether there is text above the header.
    pub has_title: bool,
    pub key: usize,
    pub value: usize,
    pub expiry: Option<usize>,
    /// How many cells a row may have, if that is known.
    pub width: Option<usize>,
}

/// The first rows, as one separator splits them.
struct Sample {
    dialect: Dialect,
    rows: Vec<Row>,
    /// Whether a bad row ended it early.
    is_cut: bool,
}

impl TableFlags {
    /// `hint` is the separator that the file's name suggests.
    pub fn layout(&self, start: &[u8], is_whole: bool, hint: Option<u8>) -> Result<Layout> {
        // Excel reads and some programs write such a first line.
        let declared = match start {
            [b's', b'e', b'p', b'=', separator, b'\r' | b'\n', ..] => Some(*separator),
            _ => None,
        };
        let skipped = u64::from(declared.is_some());
        let separators = self.separator.or(declared).map_or(SEPARATORS.to_vec(), |it| vec![it]);
        let sample = |separator| self.sample(start, is_whole, separator, skipped);
        let samples: Vec<_> = separators.into_iter().map(sample).collect();
        let named = samples.iter().filter_map(|sample| Some((sample, self.find_header(sample)?)));
        if let Some((sample, header)) =
            named.min_by_key(|(sample, header)| sample.rows[*header].line)
        {
            return self.with_header(sample, header);
        }
        if let Some(name) = self.names().next() {
            bail!(
                "no header with the column {name:?} and the other is in the first {SAMPLE_ROWS} rows"
            );
        }
        let sample = choose(&samples, hint)?;
        if self.header
            && let Some(header) = sample.rows.iter().position(|row| row.width() > 1)
        {
            return self.with_header(sample, header);
        }
        let (key, value) = (self.column(0, None)?, self.column(1, None)?);
        // With no word on the columns, a third may be the end of a value that lacks its quotes.
        let width = (self.key_column.is_none() && self.value_column.is_none()).then_some(2);
        Ok(Layout {
            dialect: sample.dialect,
            skipped_lines: skipped,
            has_title: false,
            key,
            value,
            expiry: None,
            width,
        })
    }

    fn sample(&self, start: &[u8], is_whole: bool, separator: u8, skipped: u64) -> Sample {
        let dialect =
            Dialect { separator, has_quotes: !self.no_quotes && !self.escaped, is_spaced: false };
        let lines = Lines::new(Box::new(Cursor::new(start.to_vec())), usize::MAX);
        let mut reader = Rows { lines, dialect };
        let mut is_cut = false;
        let rows =
            std::iter::from_fn(|| reader.next().inspect_err(|_| is_cut = true).ok().flatten());
        let mut rows: Vec<_> =
            rows.filter(|row| row.line > skipped).take(SAMPLE_ROWS + 1).collect();
        // The last may be cut short.
        if (!is_whole || rows.len() > SAMPLE_ROWS) && rows.len() > 1 {
            rows.pop();
        }
        Sample { dialect, rows, is_cut }
    }

    fn wanted(&self, side: usize) -> Option<&str> {
        [&self.key_column, &self.value_column][side].as_deref()
    }

    /// The columns that were chosen by name.
    fn names(&self) -> impl Iterator<Item = &str> {
        (0..2).filter_map(|side| self.wanted(side)).filter(|it| it.parse::<usize>().is_err())
    }

    /// Above `key` and `value` there may only be titles, since those words can be data too.
    fn find_header(&self, sample: &Sample) -> Option<usize> {
        let has = |row, name| position(row, name).is_some();
        if self.no_header {
            return None;
        }
        if self.names().next().is_some() {
            return sample
                .rows
                .iter()
                .position(|row| row.width() > 1 && self.names().all(|name| has(row, name)));
        }
        let first = sample.rows.iter().position(|row| has(row, "key") && has(row, "value"))?;
        // A title may hold the separator, but then differs from the rows in shape.
        let header = &sample.rows[first];
        let is_title = |row: &Row| row.width() <= 1 || row.cells.len() != header.cells.len();
        sample.rows[..first].iter().all(is_title).then_some(first)
    }

    fn with_header(&self, sample: &Sample, index: usize) -> Result<Layout> {
        let header = &sample.rows[index];
        let column =
            |side| self.column(side, Some(header)).with_context(|| format!("line {}", header.line));
        let (key, value) = (column(0)?, column(1)?);
        ensure!(
            key != value || self.key_column.is_some() && self.value_column.is_some(),
            "column {} would hold both keys and values; give --key-column and --value-column",
            key + 1
        );
        // Only a header can show this, since a value may well begin with a space.
        let is_spaced = header.cells[1..header.width()].iter().all(|cell| cell.starts_with(b" "));
        Ok(Layout {
            dialect: Dialect { is_spaced, ..sample.dialect },
            skipped_lines: header.line,
            has_title: index > 0,
            key,
            value,
            expiry: position(header, EXPIRY_COLUMN),
            width: Some(header.width()),
        })
    }

    /// `side` is 0 for the key and 1 for the value.
    fn column(&self, side: usize, header: Option<&Row>) -> Result<usize> {
        let usual = ["key", "value"][side];
        let name = self.wanted(side).unwrap_or(usual);
        if let Ok(number) = name.parse::<usize>() {
            return number.checked_sub(1).context("columns are numbered from 1");
        }
        if let Some(header) = header {
            let count = header.cells.iter().filter(|cell| is_named(cell, name)).count();
            ensure!(
                count <= 1,
                "{count} columns are called {name:?}; give --{usual}-column as a number"
            );
        }
        if let Some(found) = header.and_then(|header| position(header, name)) {
            return Ok(found);
        }
        let other = self.wanted(1 - side).map(|_| self.column(1 - side, header)).transpose()?;
        let is_pair = header.is_none_or(|header| header.width() == 2);
        match other {
            None if is_pair => Ok(side),
            Some(other @ (0 | 1)) if is_pair => Ok(1 - other),
            _ => bail!("say which column holds the {usual}s, with --{usual}-column"),
        }
    }
}

/// The separator that splits most of the first rows.
fn choose(samples: &[Sample], hint: Option<u8>) -> Result<&Sample> {
    let split_rows = |sample: &Sample| sample.rows.iter().filter(|row| row.cells.len() > 1).count();
    let most = samples.iter().map(split_rows).max().unwrap_or_default();
    // One that splits every row up to a bad quote may be the right one, with a fault in the file.
    let may_be_best = |it: &&Sample| {
        split_rows(it) == most || it.is_cut && (1..=split_rows(it)).contains(&it.rows.len())
    };
    let best: Vec<_> = samples.iter().filter(may_be_best).collect();
    let with = |separator| best.iter().find(|it| Some(it.dialect.separator) == separator);
    // A tab is seldom part of a cell. A comma often is, in a file with semicolons that ends in .csv.
    match best.as_slice() {
        [only] => Ok(only),
        _ if most == 0 => Ok(with(hint).unwrap_or(&best[0])),
        [first, ..] if first.dialect.separator == b'\t' && hint != Some(b',') => Ok(first),
        _ => {
            let names: Vec<_> =
                best.iter().map(|it| format!("{:?}", char::from(it.dialect.separator))).collect();
            bail!("the separator could be {}; give --separator", names.join(" or "))
        }
    }
}

fn position(header: &Row, name: &str) -> Option<usize> {
    header.cells.iter().position(|cell| is_named(cell, name))
}

fn is_named(cell: &[u8], name: &str) -> bool {
    String::from_utf8_lossy(cell).trim().to_lowercase() == name.trim().to_lowercase()
}

fn parse_separator(text: &str) -> Result<u8> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => bail!("expected one ASCII character other than a quote, or `tab`"),
    }
}
