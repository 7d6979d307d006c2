//! Replacing a replica with a snapshot.
//!
//! It is first written to tables beside the data, which stays whole until all has arrived. Then a
//! durable intent names those tables, and from there on a restart finishes the work.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tierkv::replica::{Description, Edit, NEVER, Part, Position, Slice};

use super::image::Checksum;
use super::{Shared, State, answers, load, outlast_full_disk, put};
use crate::base::{hooks, pb};

const TABLE_BYTES: usize = 64 << 20;

type Step<'a> = &'a dyn Fn() -> tierkv::Result<()>;

/// A snapshot that has arrived whole.
pub struct Staged(pb::Intent);

impl Staged {
    /// Takes the messages after the first. Only one snapshot may be staged at a time.
    pub fn receive(
        shared: &Shared,
        summary: pb::Summary,
        messages: impl Iterator<Item = pb::SnapshotPart>,
    ) -> io::Result<Self> {
        let Shared { replica, writer, .. } = shared;
        state_of(&summary).understood()?;
        let (mut checksum, mut is_whole) = (Checksum::default(), false);
        let sound = messages.map_while(|mut message| {
            let mut is_sound = checksum.add(message.part, &message.pairs) == message.checksum;
            if is_sound && shared.shard.is_some() && message.part > 0 {
                is_sound =
                    answers::take_in(replica, writer, std::mem::take(&mut message.pairs)).is_ok();
            }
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
    pub fn install(self, shared: &Shared, gives_up: &AtomicBool) -> io::Result<State> {
        let installing = &shared.writer.commons.installing;
        *installing.lock() = Some(shared.keys.0);
        let patiently = |work: Step| outlast_full_disk(gives_up, work);
        if !self.0.is_cleared {
            patiently(&|| {
                shared
                    .replica
                    .write(&[put(shared.keys.intent(), &self.0)])
                    .and_then(|()| shared.replica.sync())
            })?;
            hooks::may_die_at("install-intent");
        }
        let state = match shared.slice() {
            Some(slice) => self.replace_shard(shared, slice, patiently)?,
            None => self.replace_root(shared, patiently)?,
        };
        *installing.lock() = None;
        Ok(state)
    }

    /// The shard may have split since this replica last heard, so all of its old range is cleared.
    fn replace_shard(
        self,
        shared: &Shared,
        slice: &Slice,
        patiently: impl Fn(Step) -> io::Result<()>,
    ) -> io::Result<State> {
        let (Self(mut intent), Shared { replica, keys, .. }) = (self, shared);
        let mut seat: pb::Seat = load(replica, &keys.seat())?.ok_or(io::ErrorKind::NotFound)?;
        if !std::mem::replace(&mut intent.is_cleared, true) {
            let (range, records) =
                (seat.extent.clone().unwrap_or_default().range(), [put(keys.intent(), &intent)]);
            patiently(&|| slice.clear(&range, &records).and_then(|()| replica.sync()))?;
            hooks::may_die_at("install-cleared");
        }
        patiently(&|| slice.ingest(0..intent.tables.len() as u64))?;
        hooks::may_die_at("install-ingested");
        let state = state_of(&intent.summary.unwrap_or_default());
        seat.extent.clone_from(&state.makeup.extent);
        let [progress, makeup] = state.records(*keys);
        let records = [progress, makeup, put(keys.seat(), &seat), (keys.intent(), Edit::Delete)];
        let position = state.progress.position.unwrap_or_default().into();
        patiently(&|| slice.apply(&[], &records, position).and_then(|()| replica.sync()))?;
        Ok(state)
    }

    fn replace_root(
        self,
        shared: &Shared,
        patiently: impl Fn(Step) -> io::Result<()>,
    ) -> io::Result<State> {
        let (Self(mut intent), replica, keys) = (self, &shared.replica, shared.keys);
        let summary = intent.summary.clone().unwrap_or_default();
        let (state, old) = (state_of(&summary), shared.state.borrow().makeup.clone());
        if !intent.is_cleared {
            // The keys of a sharded namespace are no part of this snapshot.
            let stays = |name: &str| {
                old.spaces
                    .iter()
                    .any(|(id, it)| it.name == name && state.makeup.spaces.contains_key(id))
            };
            patiently(&|| replica.clear(stays))?;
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

/// Finishes what a crash interrupted, if anything.
pub fn finish_installing(shared: &Shared) -> io::Result<Option<State>> {
    let intent = load(&shared.replica, &shared.keys.intent())?;
    intent.map(|intent| Staged(intent).install(shared, &true.into())).transpose()
}

pub fn state_of(summary: &pb::Summary) -> State {
    let makeup = Arc::new(summary.makeup.clone().unwrap_or_default());
    State { progress: summary.progress.unwrap_or_default(), makeup }
}
