//! A namespace beside its model. Every answer is checked, and a wrong one panics.

use std::{
    ops::Range,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use tierkv_proto::{BatchOutcome, Client, Entries, KeyRange, Result, Scan, Swap};

use crate::{
    calls::Call,
    model::{Change, During, Key, Model, Query, Value, encode},
    session::Session,
};

/// Values from this size on are timed apart from the others.
const LARGE: usize = 256 << 10;

/// Only one client writes to it, one call at a time.
pub struct Table {
    pub name: String,
    pub model: Model,
    /// The write that a kill left unanswered, and when it was sent.
    in_doubt: Option<(Vec<Change>, SystemTime)>,
    last_sequence: u64,
}

impl Table {
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), model: Model::default(), in_doubt: None, last_sequence: 0 }
    }

    pub fn with_ttl(name: &str, ttl: Duration) -> Self {
        Self { model: Model::with_ttl(ttl), ..Self::new(name) }
    }

    pub async fn create(&self, session: &Session<'_>) -> Result<()> {
        let client = &session.client;
        let create = async {
            match self.model.ttl {
                Some(_) => client.create_ttl_namespace(&self.name).await,
                None => client.create_namespace(&self.name).await,
            }
        };
        session.timed(Call::CreateNamespace, create).await.map(drop)
    }

    pub fn client(&self, connection: &Client) -> Client {
        let client = connection.with_namespace(&self.name);
        self.model.ttl.map_or_else(|| client.clone(), |ttl| client.with_ttl(ttl))
    }

    /// Makes the changes atomically, by the simplest call that can. Returns the sequence number.
    pub async fn write(&mut self, session: &Session<'_>, changes: Vec<Change>) -> Result<u64> {
        let (client, sent) = (self.client(&session.client), SystemTime::now());
        let outcome = match &changes[..] {
            [Change::Put(key, value)] => {
                let kind = if value.len < LARGE { Call::Put } else { Call::LargePut };
                session.timed(kind, client.put(encode(*key), value.bytes())).await
            }
            [Change::Delete(key)] => session.timed(Call::Delete, client.delete(encode(*key))).await,
            [Change::DeleteRange(keys)] => {
                session.timed(Call::DeleteRange, client.delete_range(key_range(keys))).await
            }
            _ => {
                let batch = changes.iter().fold(client.batch(), |batch, change| match change {
                    Change::Put(key, value) => batch.put(encode(*key), value.bytes()),
                    Change::Delete(key) => batch.delete(encode(*key)),
                    Change::DeleteRange(keys) => batch.delete_range(key_range(keys)),
                });
                session.timed(Call::Batch, batch.commit()).await.map(|outcome| match outcome {
                    BatchOutcome::Applied(sequence) => sequence,
                    failed => panic!("{}: a batch with no condition gave {failed:?}", self.name),
                })
            }
        };
        self.conclude(session, changes, sent, outcome)
    }

    /// Replaces the value that the model has, by a synced compare-and-swap.
    pub async fn swap(&mut self, session: &Session<'_>, key: Key, value: Value) -> Result<u64> {
        let (client, sent) = (self.client(&session.client).with_sync(true), SystemTime::now());
        let expected = self.model.value(key).map(Value::bytes);
        let swap = client.compare_and_swap(encode(key), expected, Some(value.bytes()));
        let outcome = session.timed(Call::Swap, swap).await.map(|outcome| match outcome {
            Swap::Done(sequence) => sequence,
            Swap::Mismatch(found) => panic!("{}: a swap of key {key} met {found:?}", self.name),
        });
        self.conclude(session, vec![Change::Put(key, value)], sent, outcome)
    }

    fn conclude(
        &mut self,
        session: &Session,
        changes: Vec<Change>,
        sent: SystemTime,
        outcome: Result<u64>,
    ) -> Result<u64> {
        match &outcome {
            &Ok(sequence) => {
                let last = std::mem::replace(&mut self.last_sequence, sequence);
                assert!(sequence > last, "{}: sequence {sequence} came after {last}", self.name);
                self.model.apply(&changes, &since(sent));
            }
            Err(error) if session.is_out_of_space(error) => {
                if !changes.iter().any(|change| matches!(change, Change::Put(..))) {
                    session.note_failed_delete(error);
                }
            }
            Err(_) => self.in_doubt = Some((changes, sent)),
        }
        outcome
    }

    pub async fn get(&self, session: &Session<'_>, key: Key) -> Result<()> {
        let is_large = self.model.value(key).is_some_and(|value| value.len >= LARGE);
        let kind = if is_large { Call::LargeGet } else { Call::Get };
        let (client, sent) = (self.client(&session.client), SystemTime::now());
        let found = session.timed(kind, client.get(encode(key))).await?;
        self.check(&Query::one(key), found.map(|bytes| (key, bytes)).as_slice(), sent);
        Ok(())
    }

    pub async fn scan(&self, session: &Session<'_>, kind: Call, query: Query) -> Result<()> {
        let sent = SystemTime::now();
        let found = session.timed(kind, self.fetch(&session.client, &query)).await?;
        self.check(&query, &found, sent);
        Ok(())
    }

    /// Checks all of it. A write in doubt must have happened whole or not at all.
    pub async fn verify(&mut self, connection: &Client) -> Result<()> {
        let sent = SystemTime::now();
        let found = self.fetch(connection, &Query::ALL).await?;
        if let Some((changes, written)) = self.in_doubt.take()
            && self.model.check(&Query::ALL, &found, &since(sent)).is_err()
        {
            self.model.apply(&changes, &(written..sent));
        }
        self.check(&Query::ALL, &found, sent);
        Ok(())
    }

    async fn fetch(&self, connection: &Client, query: &Query) -> Result<Vec<(Key, Bytes)>> {
        let scan = Scan::range(key_range(&query.keys)).reverse(query.reverse);
        let scan = scan.limit(query.limit.unwrap_or(0) as u64);
        decode(self.client(connection).scan(scan).await?).await
    }

    fn check(&self, query: &Query, found: &[(Key, Bytes)], sent: SystemTime) {
        if let Err(fault) = self.model.check(query, found, &since(sent)) {
            panic!("a wrong answer in {} to {query:?}: {fault}", self.name);
        }
    }
}

pub async fn decode(entries: Entries) -> Result<Vec<(Key, Bytes)>> {
    let number = |key: &[u8]| String::from_utf8_lossy(key).parse().expect("a key that was written");
    let entries = entries.collect().await?;
    Ok(entries.into_iter().map(|entry| (number(&entry.key), entry.value)).collect())
}

pub fn since(start: SystemTime) -> During {
    start..SystemTime::now()
}

fn key_range(keys: &Range<Key>) -> KeyRange {
    KeyRange::between(encode(keys.start), encode(keys.end))
}
