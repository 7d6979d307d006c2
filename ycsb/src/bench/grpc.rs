//! `grpc`: a cached Get beside the health check, and the pipeline beside unary calls.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::Args;
use tierkv_proto::Client;
use tokio::task::JoinSet;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use super::options::{self, Common};
use super::rounds::{Spread, alternate};
use super::server::Server;
use super::table::Table;
use crate::interrupt;

const KEYS: usize = 10_000;
const VALUE_BYTES: usize = 1000;

#[derive(Debug, Args)]
pub(super) struct Grpc {
    #[command(flatten)]
    common: Common,
    /// Connections, all driven by one thread
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    connections: u16,
    /// Unary calls in flight on each connection, and operations in each message of its pipeline
    #[arg(long, value_name = "N", default_value_t = 32)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    depth: u16,
    /// How long each side goes on
    #[arg(long, default_value = "2", value_parser = options::seconds)]
    seconds: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Health,
    Get,
    PipelinedGet,
    Put,
    PipelinedPut,
}

/// Each with its name, and the side that it is compared with.
const SIDES: [(Work, &str, Option<Work>); 5] = [
    (Work::Health, "health check", None),
    (Work::Get, "cached Get", Some(Work::Health)),
    (Work::PipelinedGet, "pipelined gets", Some(Work::Get)),
    (Work::Put, "Put", None),
    (Work::PipelinedPut, "pipelined puts", Some(Work::Put)),
];

struct Round {
    thousands: f64,
    server_us: f64,
}

impl Grpc {
    pub fn run(&self) -> Result<()> {
        let scratch = self.common.scratch()?;
        let (server, endpoint) = Server::start(&scratch)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let value = std::iter::repeat_with(|| fastrand::u8(..)).take(VALUE_BYTES).collect();
        let clients = runtime.block_on(self.connect_and_load(&endpoint, &value))?;

        let results = alternate("calls", self.common.rounds, &SIDES, |&(work, ..)| {
            interrupt::check()?;
            let (started, cpu_before) = (Instant::now(), server.cpu_seconds()?);
            let done = runtime.block_on(self.drive(work, &clients, &value))? as f64;
            let thousands = done / started.elapsed().as_secs_f64() / 1e3;
            let server_us = (server.cpu_seconds()? - cpu_before) / done * 1e6;
            // So that one side's flushes do not fall into the next one's time.
            runtime.block_on(clients[0].flush())?;
            Ok(Round { thousands, server_us })
        })?;

        let title = format!("{} connections, {} operations on each", self.connections, self.depth);
        let mut table = Table::new(title, &["side", "k/s", "server CPU, µs each", "ratio"]);
        for ((_, name, base), rounds) in SIDES.iter().zip(&results) {
            let rate = |round: &Round| round.thousands;
            let ratio = base.map(|base| {
                let ratio = Spread::ratio(rounds, &results[base as usize], rate);
                format!("{} {}", ratio.times(), SIDES[base as usize].1)
            });
            let cpu = Spread::of(rounds, |round| round.server_us);
            table.row(&[name, &Spread::of(rounds, rate), &cpu, &ratio.unwrap_or_default()]);
        }
        table.print()
    }

    async fn connect_and_load(&self, endpoint: &str, value: &Bytes) -> Result<Vec<Client>> {
        let mut clients = Vec::new();
        for _ in 0..self.connections {
            clients.push(Client::connect(endpoint).await?);
        }
        let mut pipeline = clients[0].pipeline().await?;
        (0..KEYS).for_each(|index| _ = pipeline.sender.put(key("read", index), value.clone()));
        (0..KEYS).for_each(|index| _ = pipeline.sender.get(key("read", index)));
        pipeline.round_trip().await?;
        Ok(clients)
    }

    /// Returns how many operations were done.
    async fn drive(&self, work: Work, clients: &[Client], value: &Bytes) -> Result<usize> {
        let end = Instant::now() + self.seconds;
        let mut tasks = JoinSet::new();
        for client in clients {
            let caller = || Caller { work, client: client.clone(), value: value.clone(), end };
            if matches!(work, Work::PipelinedGet | Work::PipelinedPut) {
                tasks.spawn(caller().pipelined(self.depth));
            } else {
                (0..self.depth).for_each(|_| drop(tasks.spawn(caller().unary())));
            }
        }
        tasks.join_all().await.into_iter().sum()
    }
}

fn key(prefix: &str, index: usize) -> String {
    format!("{prefix}/{index:019}")
}

fn any_key(prefix: &str) -> String {
    key(prefix, fastrand::usize(..KEYS))
}

struct Caller {
    work: Work,
    client: Client,
    value: Bytes,
    end: Instant,
}

impl Caller {
    async fn unary(self) -> Result<usize> {
        let mut health = HealthClient::new(self.client.channel());
        let mut done = 0;
        while done == 0 || Instant::now() < self.end {
            match self.work {
                Work::Get => {
                    _ = self.client.get(any_key("read")).await?.context("a key is lost")?
                }
                Work::Put => _ = self.client.put(any_key("write"), self.value.clone()).await?,
                _ => _ = health.check(HealthCheckRequest::default()).await?,
            }
            done += 1;
        }
        Ok(done)
    }

    async fn pipelined(self, depth: u16) -> Result<usize> {
        let reads = self.work == Work::PipelinedGet;
        let mut pipeline = self.client.pipeline().await?;
        let mut done = 0;
        while done == 0 || Instant::now() < self.end {
            for _ in 0..depth {
                match reads {
                    true => pipeline.sender.get(any_key("read")),
                    false => pipeline.sender.put(any_key("write"), self.value.clone()),
                };
            }
            for outcome in pipeline.round_trip().await? {
                ensure!(outcome.into_value()?.is_some() == reads, "a key is lost");
                done += 1;
            }
        }
        Ok(done)
    }
}
