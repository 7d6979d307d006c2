//! `import`: one thread reads the file while the last batch is on its way to the server.

mod decoding;
mod delimited;
mod json;
mod layout;
mod ldb;
mod lines;
mod record;
mod source;
mod table;

use std::{
    io::{self, Write},
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use serde_json::json;
use tierkv_proto::{Client, Code, Pipeline};
use tokio::sync::mpsc;

use self::{
    record::Record,
    source::{Reading, Source},
};
use super::{
    connection::RemoteCommand,
    exit::{Hint, Usage},
    output::Output,
    progress::Progress,
    table::records,
};
use crate::config::parse_duration;

/// A batch stays a small message, so it never waits behind large ones.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_RECORDS: usize = 1000;

#[derive(Args)]
pub struct Import {
    /// The file, or `-` for standard input
    file: PathBuf,
    /// The namespace, which must exist [default: the default one]
    #[arg(short, long, value_name = "NAME")]
    namespace: Option<String>,
    /// Let keys that have no expiry of their own expire after this long
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    ttl: Option<Duration>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reading: Reading,
}

/// Records in the order of the file, and how much of it has been read.
struct Chunk {
    records: Vec<Record>,
    read_bytes: u64,
}

impl RemoteCommand for Import {
    async fn run(self, client: Client) -> Result<()> {
        let source = Source::open(&self.file, self.reading).map_err(Usage::wrap)?;
        let client = client.with_namespace(self.namespace.unwrap_or_default());
        let client = self.ttl.map_or(client.clone(), |ttl| client.with_ttl(ttl));
        if let Some(note) = source.note() {
            let _ = writeln!(io::stderr(), "{note}");
        }
        let mut loader =
            Loader { client, is_sharded: false, pipeline: None, loaded: 0, expired: 0 };
        let outcome = loader.load(source).await;
        let Loader { client, loaded, expired, .. } = loader;
        // Also after a bad row, since the records before it are reported as loaded.
        let synced = client.with_sync(true).batch().commit().await;
        if let Err(error) = outcome.and_then(|()| Ok(synced.map(drop)?)) {
            let code = error.downcast_ref::<tierkv_proto::Error>().map(tierkv_proto::Error::code);
            let error =
                error.context(format!("the import stopped after loading {}", records(loaded)));
            return Err(match code {
                Some(Code::NotFound) => error.context(Hint(
                    "run `tierkv namespace create` first, with --ttl if keys expire",
                )),
                _ if loaded > 0 => error.context(Hint("it is safe to import the whole file again")),
                _ => error,
            });
        }
        let lapsed =
            if expired == 0 { String::new() } else { format!(", of which {expired} had expired") };
        let text = format!("Imported {}{lapsed}.", records(loaded));
        self.output.print(json!({ "records": loaded, "expired": expired }), text)
    }
}

struct Loader {
    client: Client,
    /// Whether a batch was refused for spanning prefixes. A pipeline is then used instead.
    is_sharded: bool,
    pipeline: Option<Pipeline>,
    loaded: u64,
    expired: u64,
}

impl Loader {
    /// Batches go one at a time, so that the last of two rows with one key wins.
    async fn load(&mut self, source: Source) -> Result<()> {
        let (progress, size) = (Progress::start("Importing"), source.size());
        let (sender, mut chunks) = mpsc::channel(1);
        let reader = std::thread::Builder::new().spawn(move || read(source, &sender))?;
        while let Some(Chunk { records, read_bytes }) = chunks.recv().await {
            self.store(&records).await?;
            match size {
                Some(size) => progress.set_bytes(read_bytes, size),
                None => progress.set_records(self.loaded),
            }
        }
        Ok(reader.join().map_err(|_| anyhow!("the reading thread failed"))?.map_err(Usage::wrap)?)
    }

    async fn store(&mut self, records: &[Record]) -> Result<()> {
        let at_line = |error, record: &Record| {
            anyhow::Error::from(error).context(format!("line {}", record.line))
        };
        let before = self.loaded;
        let outcome = self.send(records).await;
        let records = &records[(self.loaded - before) as usize..];
        match outcome {
            // The first of the rest was not written. One by one, the row at fault shows.
            Err(error)
                if matches!(error.code(), Code::InvalidArgument | Code::ResourceExhausted) =>
            {
                for record in records {
                    self.commit(std::slice::from_ref(record))
                        .await
                        .map_err(|it| at_line(it, record))?;
                }
                Ok(())
            }
            outcome => outcome.map_err(|error| at_line(error, &records[0])),
        }
    }

    /// After an error, the records that come before the first failure count as loaded.
    async fn send(&mut self, records: &[Record]) -> tierkv_proto::Result<()> {
        if !self.is_sharded {
            match self.commit(records).await {
                Err(error) if error.is_sharding_refusal() => self.is_sharded = true,
                outcome => return outcome,
            }
        }
        let mut pipeline = match self.pipeline.take() {
            Some(pipeline) => pipeline,
            None => self.client.pipeline().await?,
        };
        for Record { key, value, expires_at, .. } in records {
            match expires_at {
                Some(time) => pipeline.sender.put_until(key, value.clone(), *time),
                None => pipeline.sender.put(key, value.clone()),
            };
        }
        let outcomes = pipeline.round_trip().await?;
        self.pipeline = Some(pipeline);
        let mut stored = 0_usize;
        let outcome = outcomes.into_iter().try_for_each(|it| it.into_value().map(|_| stored += 1));
        self.count(&records[..stored]);
        outcome
    }

    async fn commit(&mut self, records: &[Record]) -> tierkv_proto::Result<()> {
        let mut batch = self.client.batch();
        for Record { key, value, expires_at, .. } in records {
            batch = match expires_at {
                Some(time) => batch.put_until(key, value.clone(), *time),
                None => batch.put(key, value.clone()),
            };
        }
        batch.commit().await?;
        self.count(records);
        Ok(())
    }

    fn count(&mut self, records: &[Record]) {
        let now = SystemTime::now();
        self.loaded += records.len() as u64;
        self.expired +=
            records.iter().filter(|it| it.expires_at.is_some_and(|it| it <= now)).count() as u64;
    }
}

/// Sends every record before the first bad row, in chunks that are not empty.
fn read(mut source: Source, chunks: &mpsc::Sender<Chunk>) -> Result<()> {
    let (mut records, mut bytes) = (Vec::new(), 0);
    loop {
        let next = source.next();
        let size =
            next.as_ref().ok().and_then(Option::as_ref).map(|it| it.key.len() + it.value.len());
        let fits =
            size.is_some_and(|size| bytes + size <= BATCH_BYTES && records.len() < BATCH_RECORDS);
        if !fits && !records.is_empty() {
            let chunk =
                Chunk { records: std::mem::take(&mut records), read_bytes: source.read_bytes() };
            ensure!(chunks.blocking_send(chunk).is_ok(), "the import has ended");
            bytes = 0;
        }
        let Some(record) = next? else { return Ok(()) };
        bytes += size.unwrap_or_default();
        records.push(record);
    }
}
