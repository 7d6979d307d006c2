//! `export`.

use std::io::{self, BufWriter, Write, stdout};

use anyhow::{Context, Result};
use clap::Args;
use tierkv_proto::{Client, Scan, v1::Entry};

use super::{
    connection::RemoteCommand,
    format::{Data, Range},
    progress::Progress,
    table::records,
};

const BUFFER_BYTES: usize = 256 << 10;
const REPORTED_RECORDS: u64 = 256;

#[derive(Args)]
#[command(mut_arg("json", |json| json.hide(true)))]
pub struct Export {
    #[command(flatten)]
    range: Range,
    #[command(flatten)]
    data: Data,
}

impl RemoteCommand for Export {
    async fn run(self, client: Client) -> Result<()> {
        let scan = Scan::range(self.range.parse(&self.data)?);
        let mut entries = self.data.scope(&client).scan(scan).await?;
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, stdout().lock());
        let (progress, mut count) = (Progress::start("Exporting"), 0);
        let cut_short = |count| format!("the export is incomplete, after {}", records(count));
        while let Some(entry) = entries.next().await.with_context(|| cut_short(count))? {
            write_entry(&mut out, &entry, self.data.hex).with_context(|| cut_short(count))?;
            count += 1;
            if count % REPORTED_RECORDS == 0 {
                progress.set_records(count);
            }
        }
        out.flush().context("the export is incomplete")?;
        drop(progress);
        let _ = writeln!(io::stderr(), "Exported {}.", records(count));
        Ok(())
    }
}

/// The members are those of `scan --json`.
fn write_entry(out: &mut impl Write, entry: &Entry, is_hex: bool) -> io::Result<()> {
    for (start, bytes) in [("{\"key", &entry.key), (",\"value", &entry.value)] {
        out.write_all(start.as_bytes())?;
        match std::str::from_utf8(bytes) {
            Ok(text) if !is_hex => {
                out.write_all(b"\":")?;
                serde_json::to_writer(&mut *out, text)?;
            }
            _ => write!(out, "_hex\":\"{}\"", hex::encode(bytes))?,
        }
    }
    match entry.expires_at_ms {
        0 => out.write_all(b"}\n"),
        time => writeln!(out, ",\"expires_at_ms\":{time}}}"),
    }
}
