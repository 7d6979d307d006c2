//! Every setting: its name, its help, and how its text is read.

use std::{
    ffi::OsStr,
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;

use super::Config;

/// A setting as `--help` shows it.
#[derive(Clone, Copy)]
pub struct Setting {
    pub name: &'static str,
    pub value: &'static str,
    pub help: &'static str,
    pub heading: &'static str,
    /// Whether it concerns the database, and so the offline subcommands too.
    pub is_storage: bool,
}

macro_rules! own_settings {
    ($($heading:literal { $($name:literal $value:literal $help:literal => $($field:ident).+ = $parse:expr;)+ })+) => {
        const OWN: &[Setting] = &[$($(
            Setting { name: $name, value: $value, help: $help, heading: $heading, is_storage: false },
        )+)+];

        fn apply_own(config: &mut Config, name: &str, value: &OsStr) -> Result<bool> {
            match name {
                $($($name => config.$($field).+ = $parse(value)?.into(),)+)+
                _ => return Ok(false),
            }
            Ok(true)
        }
    };
}

own_settings! {
    "Options" {
        "dir" "PATH" "The database's directory; `serve` defaults to ./data" => dir = path;
    }
    "Server" {
        "listen" "HOST:PORT" "gRPC address [default: 127.0.0.1:7420]" => listen = address;
        "metrics_listen" "HOST:PORT" "Serve Prometheus /metrics here" => metrics_listen = address;
        "backup_dir" "PATH" "Allow backups, beneath this folder only" => backup_dir = path;
        "threads" "COUNT" "Threads that answer calls [default: one for each core]" => threads = threads;
        "log_format" "text|json" "Form of the log on standard error [default: text]" => log_format = log_format;
        "log_level" "LEVEL" "error, warn, info, or debug for every call [default: info]" => log_level = log_level;
    }
    "Security" {
        "tls_cert" "FILE" "Serve TLS with this PEM certificate chain" => tls_cert = path;
        "tls_key" "FILE" "The PEM key of that certificate" => tls_key = path;
        "tls_client_ca" "FILE" "Require client certificates signed by one in this PEM file" => tls_client_ca = path;
        "tokens" "FILE" "Require bearer tokens: on each line read-only, read-write or admin, then a token" => tokens = path;
        "insecure" "BOOL" "Face other machines without both TLS and authentication" => insecure = switch;
    }
    "Cluster" {
        "peer_listen" "HOST:PORT" "Be a node of a cluster, and listen for the others here" => cluster.peer_listen = address;
        "join" "HOST:PORT,..." "Join through these members' client addresses; ignored once joined" => cluster.join = names;
        "replicas" "COUNT" "Voters of the root group and of each shard; the leader's setting counts [default: 3]" => cluster.replicas = replicas;
        "shard_size" "SIZE" "A shard that grows past this splits [default: 2GiB]" => shards.size = shard_size;
        "zone" "NAME" "This node's rack or site; a shard's replicas go to different ones" => shards.zone = zone;
        "dead_after" "TIME" "A node that is down for this long has its replicas replaced [default: 10m]" => shards.dead_after = duration;
        "peer_advertise" "HOST:PORT" "Where other nodes reach this one [default: peer_listen]" => cluster.peer_advertise = name;
        "advertise" "HOST:PORT" "Where clients reach this node, for `cluster status` [default: listen]" => cluster.advertise = name;
        "peer_cert" "FILE" "This node's PEM certificate chain, for mutual TLS with the others" => cluster.peer_cert = path;
        "peer_key" "FILE" "The PEM key of that certificate" => cluster.peer_key = path;
        "peer_ca" "FILE" "The PEM certificates that sign nodes' certificates, and no client's" => cluster.peer_ca = path;
    }
    "Limits" {
        "max_connections" "COUNT" "Open connections [default: one for each 256KiB of memory]" => limits.connections = count;
        "max_streams" "COUNT" "Calls in progress [default: one for each 64KiB of memory]" => limits.streams = count;
        "max_pipelines" "COUNT" "Open pipelines [default: one for each 2MiB of memory, at most 512]" => limits.pipelines = count;
        "max_watchers" "COUNT" "Open watches [default: half of max_streams]" => limits.watchers = count;
        "max_snapshots" "COUNT" "Leased snapshots [default: 1024]" => limits.snapshots = count;
        "max_snapshot_lease" "TIME" "Longest lease on a snapshot [default: 1h]" => limits.snapshot_lease = duration;
        "max_in_flight" "SIZE" "Bytes of requests and replies in memory [default: 1/4 of memory]" => limits.in_flight = in_flight;
    }
}

/// The server's settings, then the database's.
pub fn all() -> impl Iterator<Item = Setting> {
    let storage = tierkv::settings::all().iter().map(|setting| {
        let heading = match setting.name {
            "salvage_logs" | "discard_undrained" => "Opening after damage",
            name if name.starts_with("max_") => "Limits",
            name if name.starts_with("pmem") => "Persistent-memory tier",
            _ => "Storage",
        };
        Setting {
            name: setting.name,
            value: setting.value,
            help: setting.help,
            heading,
            is_storage: true,
        }
    });
    OWN.iter().copied().chain(storage)
}

/// Sets the setting `name`. An error names it.
pub fn apply(config: &mut Config, name: &str, value: &OsStr) -> Result<()> {
    if !apply_own(config, name, value).with_context(|| name.to_owned())? {
        config.options.set(name, text(value).with_context(|| name.to_owned())?)?;
    }
    Ok(())
}

/// A time with its unit, such as `90s` or `1h 30m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let duration = tierkv::settings::parse_duration(text).ok();
    let duration = duration.filter(|duration| *duration >= Duration::from_millis(1));
    duration.with_context(|| format!("{text:?} is not a time of 1ms or more, such as 90s or 12h"))
}

fn text(value: &OsStr) -> Result<&str> {
    value.to_str().map(str::trim).with_context(|| format!("{value:?} is not UTF-8"))
}

fn path(value: &OsStr) -> Result<PathBuf> {
    ensure!(!value.is_empty(), "the path is empty");
    Ok(value.into())
}

/// Prefers IPv4, so that `localhost` here agrees with the clients' default.
fn address(value: &OsStr) -> Result<SocketAddr> {
    let text = text(value)?;
    let found = text
        .to_socket_addrs()
        .map_err(|why| anyhow!("{text:?} is not a usable HOST:PORT ({why})"))?;
    found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{text:?} has no address"))
}

/// An address that is looked up only when it is called, since the name may not exist yet.
fn name(value: &OsStr) -> Result<String> {
    let text = text(value)?;
    let parsed = text.parse::<http::uri::Authority>().ok().filter(|it| !it.host().is_empty());
    let is_usable = parsed.and_then(|it| it.port_u16()).is_some_and(|port| port > 0);
    ensure!(is_usable && text.len() <= 300 && !text.contains('@'), "{text:?} is not HOST:PORT");
    Ok(text.to_owned())
}

fn names(value: &OsStr) -> Result<Vec<String>> {
    let given = text(value)?.split(',').filter(|it| !it.trim().is_empty());
    given.map(|it| name(it.as_ref())).collect()
}

fn replicas(value: &OsStr) -> Result<usize> {
    let replicas = count(value)?;
    ensure!(replicas <= 9, "{replicas} is more than 9");
    Ok(replicas)
}

fn zone(value: &OsStr) -> Result<String> {
    let zone = text(value)?;
    ensure!(
        zone.len() <= 64 && !zone.contains(char::is_control),
        "{zone:?} is over 64 bytes, or holds a control character"
    );
    Ok(zone.into())
}

fn shard_size(value: &OsStr) -> Result<u64> {
    let bytes = tierkv::settings::parse_size(text(value)?)?;
    ensure!(bytes >= 4 << 10, "{bytes} bytes is less than 4KiB");
    Ok(bytes)
}

fn count(value: &OsStr) -> Result<usize> {
    let text = text(value)?;
    let count = text.parse().ok().filter(|&count| count > 0);
    count.with_context(|| format!("{text:?} is not a whole number above 0"))
}

fn threads(value: &OsStr) -> Result<usize> {
    let threads = count(value)?;
    ensure!(threads <= 1024, "{threads} is more than 1024");
    Ok(threads)
}

fn in_flight(value: &OsStr) -> Result<u64> {
    let bytes = tierkv::settings::parse_size(text(value)?)?;
    ensure!(bytes >= 1 << 20, "{bytes} bytes is less than 1MiB");
    Ok(bytes)
}

fn duration(value: &OsStr) -> Result<Duration> {
    parse_duration(text(value)?)
}

fn switch(value: &OsStr) -> Result<bool> {
    Ok(tierkv::settings::parse_switch(text(value)?)?)
}

fn log_format(value: &OsStr) -> Result<crate::logging::LogFormat> {
    ValueEnum::from_str(text(value)?, true)
        .map_err(|_| anyhow!("{value:?} is neither text nor json"))
}

fn log_level(value: &OsStr) -> Result<tracing::Level> {
    text(value)?.parse().map_err(|_| anyhow!("{value:?} is not error, warn, info or debug"))
}
