//! `put` and `delete`.

use std::{
    ffi::OsString,
    io::{IsTerminal, Read, Write, stdin, stdout},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use clap::{ArgGroup, Args};
use serde_json::json;
use tierkv_proto::{Batch, BatchOutcome, Client, KeyRange};

use super::{
    connection::RemoteCommand,
    exit::{Hint, No, Usage},
    format::{Data, Range},
};
use crate::config::parse_duration;

/// No server takes a larger value, whatever its settings.
const MAX_INPUT: u64 = 1 << 30;

#[derive(Args)]
pub struct Put {
    /// The key
    key: OsString,
    /// The value; without it, or with `-`, it is read from standard input
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Return only once the write would survive a power loss
    #[arg(long)]
    sync: bool,
    /// Let the key expire after this long, such as 90s or 12h; needs a namespace with TTL
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// Only if the key does not exist
    #[arg(long, conflicts_with = "if_equals")]
    if_absent: bool,
    /// Only if the key has this value
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true)]
    if_equals: Option<OsString>,
    #[command(flatten)]
    data: Data,
}

impl RemoteCommand for Put {
    async fn run(self, client: Client) -> Result<()> {
        let data = &self.data;
        let key = data.parse(&self.key)?;
        let value = match self.value.filter(|value| value != "-") {
            Some(value) => data.parse(&value)?,
            None => read_input(data)?,
        };
        let client = data.scope(&client).with_sync(self.sync);
        let client = self.ttl.map_or(client.clone(), |ttl| client.with_ttl(ttl));
        let (guarded, why_not) = match (&self.if_equals, self.if_absent) {
            (Some(old), _) => {
                (client.batch().if_equals(&key, data.parse(old)?), "does not have that value")
            }
            (None, true) => (client.batch().if_absent(&key), "exists"),
            (None, false) => return report(data, client.put(key, value).await?),
        };
        match guarded.put(key, value).commit().await? {
            BatchOutcome::Applied(sequence) => report(data, sequence),
            BatchOutcome::ConditionFailed(_) => {
                Err(No(format!("not stored: the key {why_not}")).into())
            }
        }
    }
}

fn read_input(data: &Data) -> Result<Bytes> {
    if stdin().is_terminal() {
        eprintln!("Type the value, and end it with Ctrl-D.");
    }
    let mut bytes = Vec::new();
    stdin().take(MAX_INPUT + 1).read_to_end(&mut bytes).context("cannot read standard input")?;
    ensure!(bytes.len() as u64 <= MAX_INPUT, Usage("standard input holds more than 1 GiB".into()));
    data.parse_bytes(bytes)
}

#[derive(Args)]
#[command(group(ArgGroup::new("keys").required(true).multiple(true).args(["key", "prefix", "start", "end", "all"])))]
pub struct Delete {
    /// The key, or several, which are removed atomically
    #[arg(conflicts_with_all = ["prefix", "start", "end", "all"])]
    key: Vec<OsString>,
    #[command(flatten)]
    range: Range,
    /// Every key in the namespace
    #[arg(long, conflicts_with_all = ["prefix", "start", "end"])]
    all: bool,
    /// Remove the keys in turn and not atomically, so that they may span the prefixes of a sharded namespace
    #[arg(long, conflicts_with_all = ["prefix", "start", "end", "all"])]
    one_by_one: bool,
    /// Return only once the write would survive a power loss
    #[arg(long)]
    sync: bool,
    #[command(flatten)]
    data: Data,
}

impl RemoteCommand for Delete {
    async fn run(self, client: Client) -> Result<()> {
        let data = &self.data;
        let client = data.scope(&client).with_sync(self.sync);
        let keys = self.key.iter().map(|key| data.parse(key)).collect::<Result<Vec<_>>>()?;
        let sequence = match keys.as_slice() {
            [] if self.all => client.delete_range(KeyRange::all()).await?,
            [] => client.delete_range(self.range.parse(data)?).await?,
            [key] => client.delete(key).await?,
            keys if self.one_by_one => {
                let mut last = 0;
                for key in keys {
                    let deleted = client.delete(key).await;
                    last = deleted.with_context(|| format!("stopped at {}", data.show(key)))?;
                }
                last
            }
            keys => {
                let batch = keys.iter().fold(client.batch(), Batch::delete);
                match batch.commit().await.map_err(advise)? {
                    BatchOutcome::Applied(sequence) => sequence,
                    BatchOutcome::ConditionFailed(_) => {
                        bail!("a batch with no conditions was not applied")
                    }
                }
            }
        };
        report(data, sequence)
    }
}

fn advise(error: tierkv_proto::Error) -> anyhow::Error {
    match error.is_sharding_refusal() {
        true => anyhow::Error::from(error).context(Hint("--one-by-one removes them in turn")),
        false => error.into(),
    }
}

/// A write that works says nothing, unless JSON was asked for.
fn report(data: &Data, sequence: u64) -> Result<()> {
    if data.json {
        writeln!(stdout(), "{}", json!({ "sequence": sequence }))?;
    }
    Ok(())
}
