//! The calls that are measured. Both stores get them from the same code.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use tierkv_proto::Client;
use tokio::task::JoinSet;

use super::etcd::EtcdClient;
use crate::interrupt;
use crate::latency::Latencies;

const FILLING_CLIENTS: u32 = 64;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Work {
    Put,
    Get,
    PipelinedPut,
}

#[derive(Clone)]
pub(super) enum Connection {
    Tierkv(Client),
    Etcd(EtcdClient),
}

impl Connection {
    async fn put(&mut self, key: String, value: Bytes) -> Result<()> {
        match self {
            Self::Tierkv(client) => _ = client.put(key, value).await?,
            Self::Etcd(client) => client.put(key, value).await?,
        }
        Ok(())
    }

    async fn get(&mut self, key: String) -> Result<Option<Bytes>> {
        match self {
            Self::Tierkv(client) => Ok(client.get(key).await?),
            Self::Etcd(client) => client.get(key).await,
        }
    }
}

pub(super) struct Round {
    pub per_second: f64,
    pub median_us: f64,
    pub p99_us: f64,
}

#[derive(Clone)]
pub(super) struct Load {
    keys: u32,
    value: Bytes,
    depth: u16,
    length: Duration,
}

impl Load {
    pub fn new(keys: u32, value_bytes: u16, depth: u16, length: Duration) -> Self {
        let value = (0..value_bytes).map(|_| fastrand::u8(..)).collect();
        Self { keys, value, depth, length }
    }

    /// Writes every key once, in no order, so that all shards of a namespace are busy at once.
    pub async fn fill(&self, connection: Connection) -> Result<()> {
        let mut tasks = JoinSet::new();
        for first in 0..FILLING_CLIENTS {
            let (load, mut connection) = (self.clone(), connection.clone());
            tasks.spawn(async move {
                let mut indexes: Vec<_> =
                    (first..load.keys).step_by(FILLING_CLIENTS as usize).collect();
                fastrand::shuffle(&mut indexes);
                for index in indexes {
                    interrupt::check()?;
                    connection.put(key(index), load.value.clone()).await?;
                }
                Ok(())
            });
        }
        tasks.join_all().await.into_iter().collect()
    }

    /// Measures after a warm-up of a fifth of the time.
    pub async fn run(&self, work: Work, connections: &[Connection], clients: u16) -> Result<Round> {
        let (callers, per_call) = match work {
            Work::PipelinedPut => (connections.len(), self.depth),
            Work::Put | Work::Get => (clients.into(), 1),
        };
        let drive = async |length| {
            let (mut tasks, end) = (JoinSet::new(), Instant::now() + length);
            for connection in connections.iter().cycle().take(callers) {
                tasks.spawn(self.clone().call_until(end, work, connection.clone()));
            }
            let mut all = Latencies::default();
            for latencies in tasks.join_all().await {
                all.add(&latencies?);
            }
            anyhow::Ok(all)
        };
        drive(self.length / 5).await?;
        let started = Instant::now();
        let latencies = drive(self.length).await?;
        let done = latencies.count() * u64::from(per_call);
        Ok(Round {
            per_second: done as f64 / started.elapsed().as_secs_f64(),
            median_us: latencies.percentile_us(50.0),
            p99_us: latencies.percentile_us(99.0),
        })
    }

    async fn call_until(self, end: Instant, work: Work, mut to: Connection) -> Result<Latencies> {
        let mut pipeline = match (work, &to) {
            (Work::PipelinedPut, Connection::Tierkv(client)) => Some(client.pipeline().await?),
            (Work::PipelinedPut, Connection::Etcd(_)) => bail!("etcd has no pipeline"),
            _ => None,
        };
        let any_key = || key(fastrand::u32(..self.keys));
        let mut latencies = Latencies::default();
        loop {
            interrupt::check()?;
            let started = Instant::now();
            if let Some(pipeline) = &mut pipeline {
                for _ in 0..self.depth {
                    pipeline.sender.put(any_key(), self.value.clone());
                }
                for outcome in pipeline.round_trip().await? {
                    outcome.into_value()?;
                }
            } else if work == Work::Get {
                let found = to.get(any_key()).await?;
                ensure!(found.as_ref() == Some(&self.value), "a key is lost");
            } else {
                to.put(any_key(), self.value.clone()).await?;
            }
            let ended = Instant::now();
            latencies.record((ended - started).as_nanos() as u64);
            if ended >= end {
                return Ok(latencies);
            }
        }
    }
}

pub(super) fn key(index: u32) -> String {
    format!("key/{index:020}")
}
