//! Replacing a replica with a snapshot.
//!
//! It is first written to tables beside the data, which stays whole until all has arrived. Then a
//! durable intent names those tables, and from there on a restart finishes the work.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tierkv::replica::{Description, Edit, NEVER, Part, Position, Replica};

use super::image::Checksum;
use super::{Keys, State, load, outlast_full_disk, put};
use crate::base::{hooks, pb};

const TABLE_BYTES: usize = 64 << 20;

/// A snapshot that has arrived whole.
pub struct Staged(pb::Intent);

impl Staged {
    /// Takes the messages after the first. Only one snapshot may be staged at a time.
    pub fn receive(
        replica: &Replica,
        summary: pb::Summary,
        messages: impl Iterator<Item = pb::SnapshotPart>,
    ) -> io::Result<Self> {
        state_of(&summary).understood()?;
        let (mut checksum, mut is_whole) = (Checksum::default(), false);
        let sound = messages.map_while(|message| {
            let is_sound = checksum.add(message.part, &message.pairs) == message.checksum;
            is_whole = is_sound && message.is_last;
            (is_sound && !message.is_last).then_some(message)
        });
        let pairs = sound.flat_map(|it| it.pairs.into_iter().map(move |pair| (it.part, pair)));
        let (mut pairs, mut tables) = (pairs.fuse().peekable(), Vec::new());
        let namespaces: Vec<Description> = summary.namespaces.iter().map(Into::into).collect();
        while let Some(&(part, _)) = pairs.peek() {
            let mut size = 0;
            let table = std::iter::from_fn(|| {
                let (_, pair) = pairs.next_if(|(next, _)| *next == part && size < TABLE_BYTES)?;
                size += pair.key.len() + pair.value.len() + size_of::<pb::Pair>();
                Some((pair.key, pair.value, pair.expiry_ms.unwrap_or(NEVER)))
            });
            let of = namespaces.get(part as usize).map_or(Part::Records, Part::Namespace);
            replica.stage(tables.len() as u64, of, table).map_err(io::Error::other)?;
            tables.push(part);
        }
        drop(pairs);
        if !is_whole {
            return Err(io::Error::other("the snapshot was cut short or damaged on its way"));
        }
        hooks::may_die_at("install-staged");
        Ok(Self(pb::Intent { summary: Some(summary), tables, is_cleared: false }))
    }

    /// It waits out a full disk unless `gives_up` is set.
    pub fn install(
        self,
        replica: &Replica,
        keys: Keys,
        gives_up: &AtomicBool,
    ) -> io::Result<State> {
        let Self(mut intent) = self;
        let summary = intent.summary.clone().unwrap_or_default();
        let patiently = |work: &dyn Fn() -> tierkv::Result<()>| outlast_full_disk(gives_up, work);
        if !intent.is_cleared {
            patiently(&|| {
                replica.write(&[put(keys.intent(), &intent)]).and_then(|()| replica.sync())
            })?;
            hooks::may_die_at("install-intent");
            patiently(&|| replica.clear())?;
            intent.is_cleared = true;
            let records = [keys.delete_answers(u64::MAX), put(keys.intent(), &intent)];
            patiently(&|| replica.write(&records).and_then(|()| replica.sync()))?;
            hooks::may_die_at("install-cleared");
        }
        let tables = |part| {
            (0..).zip(&intent.tables).filter(move |it| *it.1 as usize == part).map(|it| it.0)
        };
        for (part, namespace) in summary.namespaces.iter().map(Description::from).enumerate() {
            patiently(&|| replica.establish(&namespace))?;
            patiently(&|| replica.ingest(Part::Namespace(&namespace), tables(part)))?;
        }
        patiently(&|| replica.ingest(Part::Records, tables(summary.namespaces.len())))?;
        hooks::may_die_at("install-ingested");
        let state = state_of(&summary);
        let [progress, makeup] = state.records(keys);
        let position = Position {
            sequence: summary.sequence,
            time: summary.time_ms,
            offset: summary.offset_ms,
        };
        let records = [progress, makeup, (keys.intent(), Edit::Delete)];
        patiently(&|| replica.jump(&records, position))?;
        Ok(state)
    }
}

/// Finishes what a crash interrupted, and removes the tables of any other snapshot.
pub fn finish_installing(replica: &Replica, keys: Keys) -> io::Result<()> {
    if let Some(intent) = load(replica, &keys.intent())? {
        Staged(intent).install(replica, keys, &true.into())?;
    }
    replica.discard_staged().map_err(io::Error::other)
}

pub fn state_of(summary: &pb::Summary) -> State {
    let makeup = Arc::new(summary.makeup.clone().unwrap_or_default());
    State { progress: summary.progress.unwrap_or_default(), makeup }
}
