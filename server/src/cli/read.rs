//! `get`, `scan` and `watch`.

use std::{
    ffi::OsString,
    io::{BufWriter, IsTerminal, Write, stderr, stdout},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::Args;
use serde_json::{Map, Value, json};
use tierkv_proto::{Client, Entries, KeyRange, v1::event::Kind};

use super::{
    connection::RemoteCommand,
    escapes::escape,
    exit::{Hint, No, Usage},
    format::{Data, Range},
};

#[derive(Args)]
pub struct Get {
    /// The key, or several
    #[arg(required = true, value_name = "KEY")]
    keys: Vec<OsString>,
    #[command(flatten)]
    data: Data,
}

impl RemoteCommand for Get {
    async fn run(self, client: Client) -> Result<()> {
        let Self { keys, data } = self;
        let keys = keys.iter().map(|key| data.parse(key)).collect::<Result<Vec<_>>>()?;
        let values = match keys.as_slice() {
            // It can be larger than a reply to MultiGet may be.
            [key] => vec![data.scope(&client).get(key).await?],
            keys => data.scope(&client).multi_get(keys).await?,
        };
        let mut out = stdout().lock();
        let mut missing = Vec::new();
        for (key, value) in keys.iter().zip(&values) {
            match value {
                None if data.json => {
                    let mut object = entry_json(&data, key, None);
                    object.insert("value".into(), Value::Null);
                    writeln!(out, "{}", Value::Object(object))?;
                }
                None => {}
                Some(value) if data.json || keys.len() > 1 => {
                    writeln!(out, "{}", entry_line(&data, key, Some(value), 0))?;
                }
                Some(value) if data.hex => writeln!(out, "{}", data.show(value))?,
                Some(value) if out.is_terminal() => {
                    let lines =
                        value.strip_suffix(b"\n").unwrap_or(value).split(|&byte| byte == b'\n');
                    for line in lines {
                        match std::str::from_utf8(line) {
                            Ok(text) if text.chars().all(|it| it == '\t' || !it.is_control()) => {
                                writeln!(out, "{text}")?
                            }
                            _ => writeln!(out, "{}", escape(line))?,
                        }
                    }
                }
                Some(value) => out.write_all(value)?,
            }
            missing.extend(value.is_none().then(|| data.show(key)));
        }
        out.flush()?;
        if missing.is_empty() {
            return Ok(());
        }
        let error = anyhow::Error::from(No(format!("no such key: {}", missing.join(", "))));
        Err(match !data.escaped && missing.iter().any(|key| key.contains(r"\\")) {
            true => error.context(Hint("if `scan` printed the key, give --escaped")),
            false => error,
        })
    }
}

#[derive(Args)]
pub struct Scan {
    #[command(flatten)]
    range: Range,
    /// Stop after this many keys
    #[arg(short, long, value_name = "COUNT")]
    limit: Option<u64>,
    /// Go from the highest key down
    #[arg(short, long)]
    reverse: bool,
    /// Leave the values out
    #[arg(short, long)]
    keys_only: bool,
    /// Print only how many keys there are
    #[arg(short, long)]
    count: bool,
    /// Resume after this key, written as an earlier scan printed it
    #[arg(long, value_name = "KEY")]
    after: Option<OsString>,
    /// In a sharded namespace, end with a cursor for `watch --cursor`: on standard error, or as a last line of JSON
    #[arg(long, conflicts_with_all = ["limit", "after"])]
    with_cursor: bool,
    #[command(flatten)]
    data: Data,
}

impl RemoteCommand for Scan {
    async fn run(self, client: Client) -> Result<()> {
        let data = &self.data;
        let mut scan = tierkv_proto::Scan::range(self.range.parse(data)?)
            .limit(self.limit.unwrap_or(0))
            .reverse(self.reverse)
            .with_cursor(self.with_cursor)
            .keys_only(self.keys_only || self.count);
        if let Some(key) = &self.after {
            scan = scan.resume_after(data.parse_printed(key)?);
        }
        let mut entries = data.scope(&client).scan(scan).await?;
        if self.count {
            let mut count = 0u64;
            while entries.next().await?.is_some() {
                count += 1;
            }
            let text = if data.json { json!({ "count": count }) } else { json!(count) };
            writeln!(stdout(), "{text}")?;
            return self.print_cursor(&entries);
        }
        let mut out = BufWriter::new(stdout().lock());
        while let Some(entry) = entries.next().await? {
            let value = (!self.keys_only).then_some(&*entry.value);
            writeln!(out, "{}", entry_line(data, &entry.key, value, entry.expires_at_ms))?;
        }
        out.flush()?;
        if entries.has_more() && stdout().is_terminal() {
            eprintln!("There are more keys: go on with --after and the last key.");
        }
        self.print_cursor(&entries)
    }
}

impl Scan {
    fn print_cursor(&self, entries: &Entries) -> Result<()> {
        if !self.with_cursor {
            return Ok(());
        }
        let line = cursor_line(&self.data, &entries.cursor().context("the server gave no cursor")?);
        match self.data.json {
            true => writeln!(stdout(), "{line}")?,
            // On standard output it would pass for a key and its value.
            false => writeln!(stderr(), "{line}")?,
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Watch {
    /// Only this key
    #[arg(conflicts_with_all = ["prefix", "start", "end"])]
    key: Option<OsString>,
    #[command(flatten)]
    range: Range,
    /// Begin after this sequence number instead of now
    #[arg(long, value_name = "SEQUENCE")]
    after: Option<u64>,
    /// In a sharded namespace, begin at this cursor from `scan` or `watch`; @FILE reads it from a file
    #[arg(long, conflicts_with = "after", value_parser = parse_cursor)]
    cursor: Option<Bytes>,
    /// In a sharded namespace, also print cursors from which to resume
    #[arg(long, conflicts_with = "after")]
    with_cursor: bool,
    /// Stop after this many changes
    #[arg(short, long, value_name = "COUNT")]
    limit: Option<u64>,
    #[command(flatten)]
    data: Data,
}

impl RemoteCommand for Watch {
    async fn run(self, client: Client) -> Result<()> {
        let data = &self.data;
        let range = match self.key.as_deref().map(|key| data.parse(key)).transpose()? {
            Some(key) => KeyRange::between(&key, [&key[..], b"\0"].concat()),
            None => self.range.parse(data)?,
        };
        let client = data.scope(&client);
        let mut watcher = match (self.after, self.cursor.clone()) {
            (Some(sequence), _) => client.watch_after(range, sequence).await.map_err(advise)?,
            (None, Some(cursor)) => client.watch_from(range, cursor).await?,
            (None, None) => client.watch(range).await?,
        };
        ensure!(
            !self.with_cursor || watcher.cursor().is_some(),
            Usage("--with-cursor needs a sharded namespace; others resume with --after".into())
        );
        let mut printed: Option<Bytes> = None;
        let mut print_if_new = |cursor: Option<Bytes>| -> Result<()> {
            if self.with_cursor && cursor != printed {
                writeln!(stdout(), "{}", cursor_line(data, cursor.as_deref().unwrap_or_default()))?;
                printed = cursor;
            }
            Ok(())
        };
        print_if_new(watcher.cursor())?;
        for _ in 0..self.limit.filter(|&limit| limit > 0).unwrap_or(u64::MAX) {
            let event = watcher.next().await?;
            let (kind, detail) = match event.kind() {
                Kind::Put => ("put", Some(("value", &event.value))),
                Kind::Delete => ("delete", None),
                Kind::DeleteRange => ("delete-range", Some(("end", &event.end))),
                Kind::Unspecified => ("unknown", None),
            };
            if data.json {
                let mut object = entry_json(data, &event.key, None);
                object.extend([
                    ("sequence".into(), event.sequence.into()),
                    ("kind".into(), kind.into()),
                ]);
                add_expiry(&mut object, event.expires_at_ms);
                detail.inspect(|(name, bytes)| data.add_json(&mut object, name, bytes));
                writeln!(stdout(), "{}", Value::Object(object))?;
            } else {
                let change = entry_line(data, &event.key, detail.map(|(_, bytes)| &**bytes), 0);
                writeln!(stdout(), "{}\t{kind}\t{change}", event.sequence)?;
            }
            print_if_new(watcher.cursor())?;
        }
        Ok(())
    }
}

fn advise(error: tierkv_proto::Error) -> anyhow::Error {
    match error.is_sharding_refusal() {
        true => anyhow::Error::from(error).context(Hint("resume with --cursor instead of --after")),
        false => error.into(),
    }
}

/// The cursor of thousands of shards can be longer than an argument may be, so a file can hold it.
fn parse_cursor(argument: &str) -> Result<Bytes, String> {
    let text = match argument.strip_prefix('@') {
        Some(path) => crate::text_file::read(Path::new(path)).map_err(|why| format!("{why:#}"))?,
        None => argument.to_owned(),
    };
    match hex::decode(text.trim().trim_start_matches("cursor").trim_start()) {
        Ok(cursor) if !cursor.is_empty() => Ok(cursor.into()),
        _ => Err("expected the hexadecimal digits that --with-cursor printed".into()),
    }
}

fn cursor_line(data: &Data, cursor: &[u8]) -> String {
    let cursor = hex::encode(cursor);
    match data.json {
        true => json!({ "kind": "cursor", "cursor": cursor }).to_string(),
        false => format!("cursor\t{cursor}"),
    }
}

fn entry_line(data: &Data, key: &[u8], value: Option<&[u8]>, expires_at_ms: u64) -> String {
    if data.json {
        let mut object = entry_json(data, key, value);
        add_expiry(&mut object, expires_at_ms);
        return Value::Object(object).to_string();
    }
    match value {
        Some(value) => format!("{}\t{}", data.show(key), data.show(value)),
        None => data.show(key),
    }
}

fn entry_json(data: &Data, key: &[u8], value: Option<&[u8]>) -> Map<String, Value> {
    let mut object = Map::new();
    data.add_json(&mut object, "key", key);
    value.inspect(|value| data.add_json(&mut object, "value", value));
    object
}

fn add_expiry(object: &mut Map<String, Value>, expires_at_ms: u64) {
    if expires_at_ms > 0 {
        object.insert("expires_at_ms".into(), expires_at_ms.into());
    }
}
