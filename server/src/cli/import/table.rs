//! The records of a CSV or TSV file.

use anyhow::{Context, Result, anyhow, ensure};

use super::{
    delimited::{Row, Rows},
    layout::{Layout, TableFlags},
    lines::Lines,
    record::{Record, Records, expiry, from_hex, text},
};
use crate::cli::escapes::unescape;

pub struct Table {
    rows: Rows,
    layout: Layout,
    flags: TableFlags,
}

impl Table {
    pub fn new(lines: Lines, layout: Layout, flags: TableFlags) -> Self {
        Self { rows: Rows { lines, dialect: layout.dialect }, layout, flags }
    }

    fn record(&self, mut row: Row) -> Result<Record> {
        let Layout { key, value, expiry: expiry_column, width, dialect, .. } = self.layout;
        let (count, separator) = (row.cells.len(), char::from(dialect.separator));
        row.cells.iter().try_for_each(|cell| text(cell).map(drop))?;
        ensure!(
            count > key.max(value),
            "it has no column {}, with {separator:?} as the separator; a title needs a header below it",
            key.max(value) + 1
        );
        if let Some(width) = width.filter(|&width| row.width() > width) {
            return Err(anyhow!(
                "it has {} cells, not {width}; quote a cell that holds {separator:?}, \
                 or give --key-column and --value-column",
                row.width()
            ));
        }
        let time = expiry_column
            .and_then(|column| row.cells.get(column))
            .map_or(Ok(""), |cell| text(cell))?
            .trim();
        let time = if time.is_empty() { Ok(0) } else { time.parse() };
        let time = time.ok().context("expires_at_ms is not a whole number of milliseconds")?;
        ensure!(!row.cells[key].is_empty(), "the key is empty");
        Ok(Record {
            line: row.line,
            key: self.decode("key", row.cells[key].clone())?,
            value: self.decode("value", std::mem::take(&mut row.cells[value]))?.into(),
            expires_at: expiry(time),
        })
    }

    fn decode(&self, what: &str, cell: Vec<u8>) -> Result<Vec<u8>> {
        match self.flags {
            TableFlags { hex: true, .. } => from_hex(what, &cell),
            TableFlags { escaped: true, .. } => unescape(&cell).map_err(|why| anyhow!(why)),
            _ => Ok(cell),
        }
    }
}

impl Records for Table {
    fn next(&mut self) -> Result<Option<Record>> {
        while let Some(row) = self.rows.next()? {
            let line = row.line;
            if line > self.layout.skipped_lines {
                return self.record(row).map(Some).with_context(|| format!("line {line}"));
            }
        }
        Ok(None)
    }
}
