//! The flags and subcommands of sharded namespaces, and how shards are printed.

use std::{
    ffi::OsString,
    io::{Write, stdout},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::{Value, json};
use tierkv_proto::{
    Client,
    v1::{Shard, Sharding, sharding::Prefix},
};

use super::{
    connection::RemoteCommand,
    escapes::{escape, unescape},
    exit::No,
    format::Data,
    progress::Progress,
    table::{size, table},
};

#[derive(Args)]
pub struct ShardingFlags {
    /// Let a cluster spread it over its nodes; this cannot be changed later
    #[arg(long)]
    sharded: bool,
    /// Keep keys together that share their first N bytes; a batch or transaction covers one such prefix
    #[arg(long, value_name = "N", requires = "sharded", value_parser = clap::value_parser!(u32).range(1..=255))]
    prefix_length: Option<u32>,
    /// Or keys that share all up to the first C, which is one byte, such as / or \x00
    #[arg(long, value_name = "C", requires = "sharded", conflicts_with = "prefix_length", value_parser = parse_separator)]
    prefix_separator: Option<u8>,
}

impl ShardingFlags {
    pub fn sharding(&self) -> Option<Sharding> {
        let separator =
            self.prefix_separator.map(|byte| Prefix::PrefixSeparator(vec![byte].into()));
        let prefix = self.prefix_length.map(Prefix::PrefixLength).or(separator);
        self.sharded.then_some(Sharding { prefix })
    }
}

fn parse_separator(text: &str) -> Result<u8, &'static str> {
    let unescaped = unescape(text.as_bytes()).unwrap_or_default();
    match (text.as_bytes(), unescaped.as_slice()) {
        ([byte], _) | (_, [byte]) => Ok(*byte),
        _ => Err(r"expected one byte: an ASCII character, or \t, \n, \r or \xNN"),
    }
}

/// Adds a namespace's sharding to its JSON object and to its line.
pub fn describe_sharding(sharding: Option<&Sharding>, json: &mut Value, line: &mut String) {
    json["sharded"] = json!(sharding.is_some());
    let Some(sharding) = sharding else { return };
    line.push_str("\tsharded");
    match &sharding.prefix {
        Some(Prefix::PrefixLength(length)) => {
            json["prefix_length"] = json!(length);
            line.push_str(&format!("\tprefix-length={length}"));
        }
        Some(Prefix::PrefixSeparator(separator)) => {
            match std::str::from_utf8(separator) {
                Ok(text) => json["prefix_separator"] = json!(text),
                Err(_) => json["prefix_separator_hex"] = json!(hex::encode(separator)),
            }
            line.push_str(&format!("\tprefix-separator={}", escape(separator)));
        }
        None => {}
    }
}

#[derive(Args)]
#[command(mut_arg("json", |json| json.hide(true)), mut_arg("namespace", |it| it.hide(true)))]
pub struct Split {
    /// The namespace
    name: String,
    /// A shard is to begin with the prefix of each of these
    #[arg(required = true, value_name = "KEY")]
    keys: Vec<OsString>,
    #[command(flatten)]
    data: Data,
}

impl RemoteCommand for Split {
    async fn run(self, client: Client) -> Result<()> {
        let data = &self.data;
        let client = data.scope_named(&client, &self.name)?;
        let keys = self.keys.iter().map(|key| data.parse(key)).collect::<Result<Vec<_>>>()?;
        let _progress = Progress::start("Splitting");
        for key in keys {
            let split = client.split_shard(key.clone()).await;
            split.with_context(|| format!("cannot split at {}", data.show(&key)))?;
        }
        Ok(())
    }
}

#[derive(Args)]
#[command(mut_arg("escaped", |it| it.hide(true)), mut_arg("namespace", |it| it.hide(true)))]
pub struct ListShards {
    /// The namespace
    name: String,
    #[command(flatten)]
    data: Data,
}

impl RemoteCommand for ListShards {
    async fn run(self, client: Client) -> Result<()> {
        let data = &self.data;
        let shards = data.scope_named(&client, &self.name)?.list_shards().await?;
        ensure!(!shards.is_empty(), No(format!("{} is not sharded", escape(self.name.as_bytes()))));
        let text: String = match data.json {
            true => shards.iter().map(|shard| format!("{}\n", shard_json(shard))).collect(),
            false => shard_table(&shards, |key| data.show(key)),
        };
        Ok(stdout().write_all(text.as_bytes())?)
    }
}

pub fn shard_json(shard: &Shard) -> Value {
    json!({
        "namespace": shard.namespace,
        "start_hex": hex::encode(&shard.start), "end_hex": hex::encode(&shard.end),
        "leader": Some(shard.leader).filter(|&node| node != 0), "voters": shard.voters,
        "bytes": shard.bytes,
    })
}

pub fn shard_table(shards: &[Shard], show: impl Fn(&[u8]) -> String) -> String {
    let or_dash = |text: String| if text.is_empty() { "-".to_owned() } else { text };
    let header = ["Namespace", "start", "end", "leader", "voters", "size"];
    let mut rows = vec![header.map(String::from).to_vec()];
    for shard in shards {
        let voters: Vec<_> = shard.voters.iter().map(u64::to_string).collect();
        rows.push(vec![
            escape(shard.namespace.as_bytes()),
            or_dash(show(&shard.start[..])),
            or_dash(show(&shard.end[..])),
            if shard.leader == 0 { "-".to_owned() } else { shard.leader.to_string() },
            or_dash(voters.join(",")),
            size(shard.bytes),
        ]);
    }
    table(&rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_separator_is_one_byte_as_typed_or_escaped() {
        for (text, byte) in [("/", b'/'), ("0", b'0'), (r"\", b'\\'), (r"\t", 9), (r"\xff", 255)] {
            assert_eq!(parse_separator(text), Ok(byte));
        }
        for text in ["", "::", "é", r"\x0"] {
            assert!(parse_separator(text).is_err(), "{text}");
        }
    }
}
