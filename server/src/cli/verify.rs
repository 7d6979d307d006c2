//! `cluster verify`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};
use tierkv_proto::{
    Client,
    v1::{ReplicaHash, ShardHashes, VerifyReplicasResponse},
};

use super::{
    connection::RemoteCommand, escapes::escape, exit::No, output::Output, progress::Progress,
    shards::shard_json, table::count,
};

/// A replica that is being moved may give no hash for a moment.
const MOST_ATTEMPTS: u32 = 5;
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Verify {
    #[command(flatten)]
    output: Output,
}

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Equal,
    Incomplete,
    Different,
}

impl RemoteCommand for Verify {
    async fn run(self, client: Client) -> Result<()> {
        let progress = Progress::start("Hashing");
        let mut reply = client.verify_replicas().await?;
        for _ in 1..MOST_ATTEMPTS {
            if judge_shards(&reply.shards) != Verdict::Incomplete
                || judge(&reply.replicas) == Verdict::Different
            {
                break;
            }
            tokio::time::sleep(PAUSE).await;
            reply = client.verify_replicas().await?;
        }
        drop(progress);
        let verdict = judge(&reply.replicas).max(judge_shards(&reply.shards));
        let json = json!({
            "index": reply.index, "equal": verdict == Verdict::Equal,
            "replicas": replicas_json(&reply.replicas),
            "shards": reply.shards.iter().map(hashes_json).collect::<Vec<_>>(),
        });
        self.output.print(json, report(&reply, verdict).trim_end())?;
        let why = match verdict {
            Verdict::Equal => return Ok(()),
            Verdict::Incomplete => "not every replica could be compared",
            Verdict::Different => {
                "the replicas differ. Remove the odd one, and have it join again empty"
            }
        };
        Err(No(why.into()).into())
    }
}

fn judge(replicas: &[ReplicaHash]) -> Verdict {
    let hashes: Vec<_> =
        replicas.iter().filter(|it| it.problem.is_empty()).map(|it| &it.hash).collect();
    match hashes.windows(2).all(|pair| pair[0] == pair[1]) {
        false => Verdict::Different,
        true if hashes.is_empty() || hashes.len() < replicas.len() => Verdict::Incomplete,
        true => Verdict::Equal,
    }
}

fn judge_shards(shards: &[ShardHashes]) -> Verdict {
    shards.iter().map(|it| judge(&it.replicas)).max().unwrap_or(Verdict::Equal)
}

/// There may be thousands of shards, so only those that are not equal are listed.
fn report(reply: &VerifyReplicasResponse, verdict: Verdict) -> String {
    let mut text = replica_lines(&reply.replicas, "");
    let mut equal = 0;
    for hashes in &reply.shards {
        if judge(&hashes.replicas) == Verdict::Equal {
            equal += 1;
            continue;
        }
        let shard = hashes.shard.clone().unwrap_or_default();
        let (namespace, start) = (escape(shard.namespace.as_bytes()), escape(&shard.start));
        text += &format!("The shard of {namespace} that starts at \"{start}\":\n");
        text += &replica_lines(&hashes.replicas, "  ");
    }
    if !reply.shards.is_empty() {
        let all = count(reply.shards.len() as u64);
        text += &format!("Shards whose replicas are equal: {} of {all}\n", count(equal));
    }
    if verdict == Verdict::Equal {
        text += &format!("The replicas are equal at index {}.", reply.index);
    }
    text
}

fn replica_lines(replicas: &[ReplicaHash], indent: &str) -> String {
    let line = |it: &ReplicaHash| {
        let detail = match it.problem.is_empty() {
            true => format!("{} keys, {}", count(it.keys), hex::encode(&it.hash)),
            false => escape(it.problem.as_bytes()),
        };
        format!("{indent}Node {}: {detail}\n", it.node)
    };
    replicas.iter().map(line).collect()
}

fn replicas_json(replicas: &[ReplicaHash]) -> Value {
    let described = replicas.iter().map(|it| {
        let problem = Some(&it.problem).filter(|it| !it.is_empty());
        json!({ "node": it.node, "hash": hex::encode(&it.hash), "keys": it.keys, "problem": problem })
    });
    Value::Array(described.collect())
}

fn hashes_json(hashes: &ShardHashes) -> Value {
    let mut json = shard_json(&hashes.shard.clone().unwrap_or_default());
    json["equal"] = Value::Bool(judge(&hashes.replicas) == Verdict::Equal);
    json["replicas"] = replicas_json(&hashes.replicas);
    json
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An empty hash stands for a replica with a problem.
    fn shard(hashes: &[&'static str]) -> ShardHashes {
        let replicas = hashes.iter().map(|&hash| ReplicaHash {
            hash: hash.into(),
            problem: if hash.is_empty() { "down".to_owned() } else { String::new() },
            ..Default::default()
        });
        ShardHashes { shard: None, replicas: replicas.collect() }
    }

    #[test]
    fn the_worst_shard_gives_the_verdict() {
        assert_eq!(judge_shards(&[]), Verdict::Equal);
        assert_eq!(judge_shards(&[shard(&["a", "a"]), shard(&["b", "b"])]), Verdict::Equal);
        assert_eq!(judge_shards(&[shard(&["a", "a"]), shard(&["b", ""])]), Verdict::Incomplete);
        assert_eq!(judge_shards(&[shard(&[])]), Verdict::Incomplete);
        assert_eq!(judge_shards(&[shard(&["a", "", "b"]), shard(&[""])]), Verdict::Different);
    }
}
