//! A shard's leader measures it, and splits it when it is too large or stays much busier than the rest.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tierkv::KeyRange;
use tokio::time::sleep;
use tonic::Status;

use super::{Shards, reshaping};
use crate::base::status::{not_leader, stopped};
use crate::base::{MOST_SHARDS, pb};
use crate::group::{Group, Work};
use crate::store::off_runtime;

const SIZE_PERIOD: Duration = Duration::from_millis(500);
/// Keys expire with no write, so such a shard is measured this often.
const EXPIRY_PERIOD: Duration = Duration::from_secs(600);
/// Measuring takes at most a part in this many of one thread's time.
const MEASURING_SHARE: u32 = 4;

const LOAD_PERIOD: Duration = Duration::from_secs(1);
/// A shard is busy with this many calls a second, if that is so many times the mean of the others.
const BUSY_CALLS: u64 = 1000;
const BUSY_FACTOR: u64 = 3;
const BUSY_PERIODS: usize = 10;

/// What is remembered of a shard between passes.
#[derive(Clone, Copy)]
struct Seen {
    churn: u64,
    measured: Instant,
    /// Whether it was too large and could not be split, since it is all one prefix.
    is_indivisible: bool,
}

pub async fn by_size(shards: Arc<Shards>) {
    let mut seen = BTreeMap::<u64, Seen>::new();
    loop {
        sleep(SIZE_PERIOD).await;
        let before = std::mem::take(&mut seen);
        for group in shards.led() {
            let progress = group.shared.state.borrow().progress;
            let first = Seen { churn: 0, measured: Instant::now(), is_indivisible: false };
            let mut last = before.get(&group.id()).copied().unwrap_or(first);
            if shards.is_due(&group, &progress, &last) {
                let started = Instant::now();
                match shards.measure(&group).await {
                    Ok((is_indivisible, took)) => {
                        last = Seen { measured: started, is_indivisible, ..last };
                        sleep(took * (MEASURING_SHARE - 1)).await;
                    }
                    Err(status) => tracing::debug!(
                        group = group.id(),
                        error = status.message(),
                        "cannot measure or split"
                    ),
                }
            }
            seen.insert(group.id(), Seen { churn: progress.churn, ..last });
        }
    }
}

pub async fn by_load(shards: Arc<Shards>) {
    let mut busy = BTreeMap::<u64, Vec<Vec<Bytes>>>::new();
    loop {
        let started = Instant::now();
        sleep(LOAD_PERIOD).await;
        let (directory, mut before, mut rates) =
            (shards.directory(), std::mem::take(&mut busy), BTreeMap::new());
        let all: u64 = directory.places.values().map(|it| it.calls_per_second).sum();
        for group in shards.led() {
            if !group.is_steady() {
                group.spawn(reshaping::tidy(group.clone()));
            }
            let (calls, sample) = group.figures.traffic.take();
            let rate = (calls as f64 / started.elapsed().as_secs_f64()) as u64;
            rates.insert(group.id(), rate);
            let others =
                all - directory.places.get(&group.id()).map_or(0, |it| it.calls_per_second);
            let mean = others / (directory.places.len().max(2) as u64 - 1);
            if rate < BUSY_CALLS.max(BUSY_FACTOR * mean) {
                continue;
            }
            let mut samples = before.remove(&group.id()).unwrap_or_default();
            samples.push(sample);
            if samples.len() < BUSY_PERIODS {
                busy.insert(group.id(), samples);
            } else if let Some(key) = group
                .shared
                .slice()
                .and_then(|it| parting_key(&samples, |key| it.sharding().kin_of(key)))
            {
                let (shards, split) = (shards.clone(), group.clone());
                group.spawn(async move { _ = shards.split(&split, &key).await });
            }
        }
        *shards.rates.lock() = rates;
    }
}

/// The start of a prefix that parts the calls, both the earlier and the later ones. There is none if
/// one key is hot, or the calls move along the keys, since a split would not help then.
fn parting_key(samples: &[Vec<Bytes>], kin_of: impl Fn(&[u8]) -> KeyRange) -> Option<Bytes> {
    let mut all = samples.concat();
    all.sort();
    let key = Bytes::copy_from_slice(kin_of(all.get(all.len() / 2)?).start());
    let is_parted = |sample: &[Bytes]| {
        let before = sample.iter().filter(|it| **it < key).count();
        5 * before.min(sample.len() - before) >= sample.len()
    };
    let (early, late) = samples.split_at(samples.len() / 2);
    (is_parted(&early.concat()) && is_parted(&late.concat())).then_some(key)
}

impl Shards {
    /// On the shard's leader: makes a shard begin with the prefix of `key`.
    pub async fn split(&self, group: &Group, key: &[u8]) -> Result<(), Status> {
        let kin = group.shared.slice().ok_or_else(not_leader)?.sharding().kin_of(key);
        let is_new = group.range().is_none_or(|it| it.start() != kin.start());
        if is_new && self.directory().places.len() >= MOST_SHARDS {
            return Err(Status::resource_exhausted(format!(
                "a cluster has at most {MOST_SHARDS} shards"
            )));
        }
        // A move goes first. The caller tries again, as it would at another leader.
        let _alone = tokio::time::timeout(LOAD_PERIOD, group.reshaping.lock())
            .await
            .map_err(|_| not_leader())?;
        group.perform_on(Work::Split(Bytes::copy_from_slice(kin.start())), Some(kin)).await?;
        if is_new {
            tracing::info!(group = group.id(), "split a shard");
            self.splits.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Measuring reads every key, so it waits for writes in proportion to the shard's size.
    fn is_due(&self, group: &Group, progress: &pb::Progress, last: &Seen) -> bool {
        let (size, limit) = (progress.size.unwrap_or_default(), self.policy.shard_bytes);
        let (doubt, is_quiet) = (progress.churn - size.churn, progress.churn == last.churn);
        let has_ttl = group.shared.has_expiring_keys.load(Relaxed);
        let may_split = !last.is_indivisible && self.directory().places.len() < MOST_SHARDS;
        doubt > size.bytes / if is_quiet { 16 } else { 2 }
            || may_split && size.bytes > limit && group.is_steady()
            || may_split && doubt > limit.saturating_sub(size.bytes).max(limit / 4)
            || has_ttl && size.bytes > 0 && last.measured.elapsed() > EXPIRY_PERIOD
    }

    /// Says whether the shard is too large and cannot be split, and how long the reading took.
    async fn measure(&self, group: &Group) -> Result<(bool, Duration), Status> {
        let (shared, range) = (group.shared.clone(), group.range().ok_or_else(not_leader)?);
        let (churn, started, measured) =
            (shared.state.borrow().progress.churn, Instant::now(), range.clone());
        let measure = off_runtime(move || {
            let is_wanted = || !shared.writer.is_stopping().load(SeqCst);
            shared
                .slice()
                .ok_or(io::ErrorKind::NotFound)?
                .measure(&measured, is_wanted)
                .map_err(io::Error::other)
        });
        let (measure, took) = (measure.await.map_err(stopped)?, started.elapsed());
        let size = pb::Size { bytes: measure.bytes, keys: measure.keys, churn };
        group.perform_on(Work::Measured(size), Some(range)).await?;
        let is_large = size.bytes > self.policy.shard_bytes;
        if let Some(middle) = measure.middle.as_ref().filter(|_| is_large && group.is_steady()) {
            self.split(group, middle).await?;
        }
        Ok((is_large && measure.middle.is_none(), took))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_load_that_a_split_would_part_has_a_key() {
        let part = |key_of: fn(u8, u8) -> u8| {
            let samples: Vec<_> = (0..10)
                .map(|period| (0..20).map(|call| vec![key_of(period, call)].into()).collect())
                .collect();
            parting_key(&samples, |key| KeyRange::key(key))
        };
        assert_eq!(part(|_, call| call).unwrap(), [10][..]);
        assert_eq!(part(|_, call| if call < 2 { call } else { 7 }), None);
        assert_eq!(part(|period, call| period * 20 + call), None);
    }
}
