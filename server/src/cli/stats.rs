//! `stats`: the server's JSON as a few short tables.

use std::{
    io::{Write, stdout},
    time::Duration,
};

use anyhow::Result;
use clap::Args;
use serde_json::Value;
use tierkv_proto::Client;

use super::{
    connection::RemoteCommand,
    escapes::escape,
    output::Output,
    table::{count, latency, percent, size, table},
};

const PAGE: u64 = tierkv::fs::PAGE_SIZE as u64;

#[derive(Args)]
pub struct Stats {
    #[command(flatten)]
    output: Output,
}

impl RemoteCommand for Stats {
    async fn run(self, client: Client) -> Result<()> {
        let stats: Value = serde_json::from_str(&client.stats().await?)?;
        if self.output.json {
            return Ok(writeln!(stdout(), "{stats:#}")?);
        }
        let tables = [caches, devices, upkeep, namespaces, methods].map(|rows| rows(&stats));
        let tables = tables.iter().filter(|rows| rows.len() > 1).map(|rows| table(rows));
        let sections: Vec<_> = [summary(&stats)].into_iter().chain(tables).collect();
        Ok(write!(stdout(), "{}", sections.join("\n"))?)
    }
}

/// A server of another version may lack some members, which then read as nothing.
fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

fn text(value: &Value) -> String {
    escape(value.as_str().unwrap_or_default().as_bytes())
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn rows<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<Vec<String>> {
    [heading.map(String::from)].into_iter().chain(rows).map(Vec::from).collect()
}

fn summary(stats: &Value) -> String {
    let (server, memory, fs) = (&stats["server"], &stats["memory"], &stats["fs"]);
    let (compaction, io) = (&stats["compaction"], &fs["io"]);
    let bytes = |value| size(number(value));
    let used = |name: &str| format!("{name} {}", count(number(&server[name]["used"])));
    let uptime = humantime::format_duration(Duration::from_secs(number(&server["uptime_seconds"])));
    let state = if server["serving"] == true { "serving" } else { "NOT SERVING" };

    let mut lines =
        vec![("Server", format!("{state}, version {}, up {uptime}", text(&server["version"])))];
    lines.extend(stats["error"].is_string().then(|| ("WRITES FAIL", text(&stats["error"]))));
    lines.push(("Clients", ["connections", "watchers", "snapshots"].map(used).join(", ")));
    lines.push((
        "Memory",
        format!(
            "{} of {}; memtables {}, indexes {}, in flight {}",
            bytes(&memory["resident_bytes"]),
            bytes(&memory["budget_bytes"]),
            bytes(&memory["memtable_bytes"]),
            bytes(&memory["index_and_filter_bytes"]),
            bytes(&server["in_flight_bytes"]["used"]),
        ),
    ));
    lines.push((
        "Writes",
        format!(
            "log ring {} of {}, dirty {}, stalls {}{}",
            bytes(&fs["ring"]["used_bytes"]),
            bytes(&fs["ring"]["capacity_bytes"]),
            size(number(&fs["cache"]["dirty_pages"]) * PAGE),
            count(number(&compaction["stalls"])),
            if compaction["stalled"] == true { ", STALLED NOW" } else { "" },
        ),
    ));
    lines.push((
        "Compaction",
        match compaction["busy"] == true {
            true => format!("busy, {} to go", bytes(&compaction["pending_bytes"])),
            false => "idle".into(),
        },
    ));
    let upkeep = &stats["upkeep"];
    lines.extend(upkeep.is_object().then(|| {
        let line = format!(
            "{} free, reserve {}, dead {}; logs {}, open tables {}",
            bytes(&upkeep["free_bytes"]),
            bytes(&upkeep["reserve_bytes"]),
            bytes(&upkeep["dead_bytes"]),
            count(number(&upkeep["logs"])),
            count(number(&upkeep["open_tables"])),
        );
        ("Disk", line)
    }));
    let direct = if io["direct"] == true { "direct" } else { "buffered" };
    let bypassed = if fs["cache"]["bypassed"] == true { ", caches BYPASSED" } else { "" };
    lines.push(("I/O", format!("{}, {direct}{bypassed}", text(&io["backend"]))));
    lines.extend(list(&io["fallbacks"]).map(|fallback| ("Fallback", text(fallback))));
    let tier = &fs["tier"];
    lines.extend(tier.is_object().then(|| {
        (
            "Tier",
            format!(
                "{}; {} promotions, {} demotions, {} bounces, flex zone {}",
                text(&tier["persistence"]),
                count(number(&tier["promotions"])),
                count(number(&tier["demotions"])),
                count(number(&tier["bounces"])),
                size(number(&tier["flex_zone_pages"]) * PAGE),
            ),
        )
    }));
    lines.iter().map(|(label, line)| format!("{label:<12}{line}\n")).collect()
}

fn caches(stats: &Value) -> Vec<Vec<String>> {
    let (records, dram, tier) =
        (&stats["record_cache"], &stats["fs"]["cache"], &stats["fs"]["tier"]);
    let row = |name: &str, cache: &Value, used, capacity, misses: u64| {
        let hits = number(&cache["hits"]);
        let evictions = count(number(&cache["evictions"]));
        [
            name.into(),
            size(used),
            size(capacity),
            count(hits),
            percent(hits, hits + misses),
            evictions,
        ]
    };
    let pages = |name, cache: &Value, misses| {
        row(
            name,
            cache,
            number(&cache["used_pages"]) * PAGE,
            number(&cache["capacity_pages"]) * PAGE,
            misses,
        )
    };
    let from_disk = number(&dram["misses"]);
    let (used, capacity) = (number(&records["bytes"]), number(&records["capacity_bytes"]));
    let tiers = [
        (records["enabled"] == true)
            .then(|| row("records", records, used, capacity, number(&records["misses"]))),
        Some(pages("pages in DRAM", dram, from_disk + number(&tier["hits"]))),
        tier.is_object().then(|| pages("pages in the tier", tier, from_disk)),
    ];
    rows(["Cache", "used", "up to", "hits", "hit ratio", "evictions"], tiers.into_iter().flatten())
}

fn devices(stats: &Value) -> Vec<Vec<String>> {
    let row = |device: &Value| {
        let bytes = |name: &str| size(number(&device[name]));
        [text(&device["path"]), bytes("read_bytes"), bytes("written_bytes"), bytes("free_bytes")]
    };
    rows(["Device", "read", "written", "free"], list(&stats["fs"]["devices"]).map(row))
}

fn upkeep(stats: &Value) -> Vec<Vec<String>> {
    let row = |it: &Value| {
        let (runs, seconds) = (number(&it["runs"]), number(&it["micros"]) as f64 / 1e6);
        let failed = count(number(&it["failures"]));
        [
            text(&it["action"]),
            text(&it["reason"]),
            count(runs),
            failed,
            latency(seconds / runs as f64),
        ]
    };
    let done = list(&stats["upkeep"]["work"]).filter(|it| number(&it["runs"]) > 0);
    rows(["Upkeep", "reason", "runs", "failed", "mean time"], done.map(row))
}

fn namespaces(stats: &Value) -> Vec<Vec<String>> {
    let row = |it: &Value| {
        let name = text(&it["name"]) + if it["ttl"] == true { " (TTL)" } else { "" };
        let [tables, blobs] = ["table_bytes", "blob_bytes"].map(|name| size(number(&it[name])));
        [name, count(number(&it["estimated_keys"])), tables, blobs, text(&it["values"])]
    };
    let titles = ["Namespace", "keys, roughly", "on disk", "in blob files", "values"];
    rows(titles, list(&stats["namespaces"]).map(row))
}

fn methods(stats: &Value) -> Vec<Vec<String>> {
    let row = |it: &Value| {
        let calls = number(&it["calls"]);
        let mean = it["seconds"].as_f64().unwrap_or(0.0) / calls.max(1) as f64;
        [text(&it["method"]), count(calls), count(number(&it["failures"])), latency(mean)]
    };
    rows(["Method", "calls", "failed", "mean time"], list(&stats["server"]["methods"]).map(row))
}
