//! Opens a file to import, and tells its format.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use encoding_rs::Encoding;

use super::{
    decoding::{self, Input},
    json::JsonLines,
    layout::TableFlags,
    ldb::{self, Dump},
    lines::Lines,
    record::{Record, Records},
    table::Table,
};

/// The format is told from this much of the start.
const SAMPLE_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// JSON lines, as `export` writes them
    #[value(aliases = ["json", "ndjson"])]
    Jsonl,
    /// A table, with any separator
    Csv,
    /// A table with tabs
    Tsv,
    /// What `ldb dump` prints, with or without --hex
    Ldb,
    /// The same, taken as it stands even where it looks hexadecimal
    LdbText,
}

#[derive(Args)]
pub struct Reading {
    /// The file's format [default: told from its contents]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// The file's encoding, such as windows-1252 [default: UTF-8 or UTF-16]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// The longest row, which bounds the memory that is used
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = tierkv::settings::parse_size)]
    max_row: u64,
    #[command(flatten)]
    table: TableFlags,
}

pub struct Source {
    records: Box<dyn Records>,
    size: Option<u64>,
    read_bytes: Arc<AtomicU64>,
    note: Option<String>,
}

impl Source {
    pub fn open(path: &Path, reading: Reading) -> Result<Self> {
        Self::try_open(path, reading).with_context(|| format!("cannot import {path:?}"))
    }

    fn try_open(
        path: &Path,
        Reading { format, encoding, max_row, mut table }: Reading,
    ) -> Result<Self> {
        let (input, size): (Input, _) = if path == Path::new("-") {
            (Box::new(io::stdin()), None)
        } else {
            let file = File::open(path)?;
            let size = Some(file.metadata()?).filter(|it| it.is_file()).map(|it| it.len());
            (Box::new(file), size)
        };
        let read_bytes = Arc::<AtomicU64>::default();
        let (input, is_transcoded) =
            decoding::decode(Box::new(Counted(input, read_bytes.clone())), encoding)?;
        let (start, input) = decoding::peek(input, SAMPLE_BYTES)?;
        let lines = Lines::new(input, max_row.try_into().unwrap_or(usize::MAX));

        let extension = path.extension().and_then(|it| Format::from_str(it.to_str()?, true).ok());
        let has_table_flags = table != TableFlags::default();
        if format == Some(Format::Tsv) {
            table.separator.get_or_insert(b'\t');
        }
        let told = || if has_table_flags { Format::Csv } else { tell_format(&start, extension) };
        let mut note = None;
        let records: Box<dyn Records> = match format.unwrap_or_else(told) {
            Format::Csv | Format::Tsv => {
                let hint = extension.map(|it| if it == Format::Tsv { b'\t' } else { b',' });
                let layout = table.layout(&start, start.len() < SAMPLE_BYTES, hint)?;
                let line = layout.skipped_lines;
                note = layout.has_title.then(|| {
                    format!("The header is on line {line}, and what is above it is left out.")
                });
                Box::new(Table::new(lines, layout, table))
            }
            other => {
                ensure!(!has_table_flags, "the flags for CSV and TSV do not go with this --format");
                match other {
                    Format::Ldb => {
                        Box::new(Dump::new(lines, ldb::looks_hex(&start), is_transcoded))
                    }
                    Format::LdbText => Box::new(Dump::new(lines, [false; 2], is_transcoded)),
                    _ => Box::new(JsonLines(lines)),
                }
            }
        };
        Ok(Self { records, size, read_bytes, note })
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        self.records.next()
    }

    /// Known only for a file.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    pub fn read_bytes(&self) -> u64 {
        self.read_bytes.load(SeqCst)
    }

    /// A guess that the user should know of.
    pub fn note(&self) -> Option<&str> {
        self.note.as_deref()
    }
}

fn tell_format(start: &[u8], extension: Option<Format>) -> Format {
    let first = start
        .trim_ascii_start()
        .split(|byte| matches!(byte, b'\r' | b'\n'))
        .next()
        .unwrap_or_default();
    let is_json = matches!(first, [b'{' | b'[', rest @ ..] if matches!(rest.trim_ascii_start(), [] | [b'"' | b'{', ..]));
    match extension {
        Some(Format::Csv | Format::Tsv) => Format::Csv,
        Some(Format::Jsonl) => Format::Jsonl,
        _ if is_json => Format::Jsonl,
        _ if ldb::begins_dump(first) => Format::Ldb,
        _ => Format::Csv,
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding> {
    let name = name.to_lowercase().replace("latin-", "latin").replace("macroman", "macintosh");
    Encoding::for_label_no_replacement(name.as_bytes())
        .context("expected a name such as windows-1252, shift_jis or utf-16le")
}

struct Counted(Input, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| _ = self.1.fetch_add(count as u64, SeqCst))
    }
}
