//! Applies committed entries. The data and the index that it stands for are written together.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use openraft::EntryPayload;
use tierkv::replica::{Edit, Effect, Position, Record};

use super::{Shared, State, answers, first_records, load, outlast_full_disk, put};
use crate::base::pb::command::Change;
use crate::base::types::{Entry, LogId, Payload};
use crate::base::{codec, pb};

/// Entries on their way into one write.
struct Round<'a> {
    shared: &'a Shared,
    state: State,
    position: Position,
    writes: Vec<Vec<Effect>>,
    records: Vec<Record>,
}

/// Says of each entry whether it was valid.
pub fn apply(shared: &Shared, entries: Vec<Entry>) -> io::Result<Vec<bool>> {
    let (state, position) = (shared.state.borrow().clone(), shared.position());
    let mut round = Round { shared, state, position, writes: Vec::new(), records: Vec::new() };
    let outcomes = entries.into_iter().map(|entry| round.add(entry)).collect::<io::Result<_>>()?;
    round.commit()?;
    Ok(outcomes)
}

impl Round<'_> {
    fn add(&mut self, Entry { log_id, payload }: Entry) -> io::Result<bool> {
        match payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(membership) => self.change_makeup(|makeup| {
                makeup.membership_id = Some(log_id.into());
                makeup.membership = Some((&membership).into());
                makeup.epoch = log_id.index;
            })?,
            EntryPayload::Normal(Payload(command)) => {
                return self.obey(log_id, codec::decode(command)?);
            }
        }
        self.state.progress.applied = Some(log_id.into());
        Ok(true)
    }

    fn obey(&mut self, id: LogId, command: pb::Command) -> io::Result<bool> {
        if command.term != id.leader_id.term || command.number != self.state.progress.commands + 1 {
            self.state.progress.applied = Some(id.into());
            return Ok(false);
        }
        if let Some(change) = &command.change {
            self.change(id, change)?;
            self.shared.note_namespaces();
        }
        let (progress, keys) = (&mut self.state.progress, self.shared.keys);
        (progress.applied, progress.commands) = (Some(id.into()), command.number);
        self.position.time = self.position.time.max(command.time_ms);
        if command.forgets_answers {
            self.records.extend(
                (progress.generation > 0).then(|| keys.delete_answers(progress.generation)),
            );
            progress.generation += 1;
        }
        for pb::Write { effects, request, answer } in command.writes {
            let effects: Vec<_> = effects.into_iter().map(Effect::from).collect();
            self.records.extend(answer.map(|it| match self.shared.shard {
                Some(_) => answers::record(&self.shared.writer, &request, &it),
                None => put(keys.answer(progress.generation, &request), &it),
            }));
            if self.shared.shard.is_some() && !effects.is_empty() {
                progress.last_change = command.number;
                let size = progress.size.unwrap_or_default();
                progress.churn += effects.iter().map(|it| churn(it, size)).sum::<u64>();
            }
            self.position.sequence += effects.len() as u64;
            self.writes.push(effects);
        }
        match command.change {
            Some(Change::Mark(_)) => {
                self.commit()?;
                let mark = (id.index, self.shared.image(), self.state.makeup.extent.clone());
                self.shared.marks.send_replace(Some(Arc::new(mark)));
            }
            Some(Change::Split(split)) => self.split(id, split)?,
            _ => {}
        }
        Ok(true)
    }

    fn change(&mut self, entry: LogId, change: &Change) -> io::Result<()> {
        let Shared { replica, writer, .. } = self.shared;
        match change {
            Change::Roster(roster) => self.change_makeup(|it| it.roster = Some(roster.clone())),
            Change::Establish(namespace) => {
                self.settle()?;
                outlast_full_disk(writer.is_stopping(), || replica.establish(&namespace.into()))
            }
            Change::Drop(name) => {
                self.settle()?;
                outlast_full_disk(writer.is_stopping(), || replica.remove(name))?;
                self.position.sequence += 1;
                self.change_makeup(|makeup| {
                    for (_, space) in makeup.spaces.extract_if(.., |_, space| space.name == *name) {
                        let voters: BTreeSet<_> =
                            space.shards.values().map(pb::Shard::voting_nodes).collect();
                        let voters = voters.into_iter().map(|nodes| pb::Voters { nodes }).collect();
                        makeup.dropped.push(pb::Dropped {
                            name: space.name,
                            index: entry.index,
                            voters,
                        });
                    }
                })
            }
            Change::Found(pb::Founding { namespace, id, space }) => {
                self.change(entry, &Change::Establish(namespace.clone().unwrap_or_default()))?;
                self.change_makeup(|it| it.spaces.extend(space.clone().map(|space| (*id, space))))
            }
            Change::Report(pb::Report { shards, outlasted }) => self.change_makeup(|makeup| {
                makeup.dropped.retain(|it| !outlasted.contains(&it.index));
                for shard in shards {
                    let space =
                        shard.extent.as_ref().and_then(|it| makeup.spaces.get_mut(&it.space));
                    let known = space.map(|it| it.shards.entry(shard.group).or_default());
                    known
                        .into_iter()
                        .filter(|it| it.epoch < shard.epoch)
                        .for_each(|it| it.clone_from(shard));
                }
            }),
            Change::Measured(size) => {
                self.state.progress.size = Some(*size);
                Ok(())
            }
            Change::Mark(_) | Change::Split(_) => Ok(()),
        }
    }

    /// The child's first records are written with the parent's new extent, so no restart finds one
    /// without the other, and none applies this again once the child has voted.
    fn split(&mut self, id: LogId, pb::Split { key, child }: pb::Split) -> io::Result<()> {
        let Shared { replica, keys, .. } = self.shared;
        let mut seat: pb::Seat = load(replica, &keys.seat())?.ok_or(io::ErrorKind::NotFound)?;
        let (progress, whole) =
            (&mut self.state.progress, self.state.makeup.extent.clone().unwrap_or_default());
        let size = progress.size.unwrap_or_default();
        progress.size = Some(pb::Size { bytes: size.bytes / 2, keys: size.keys / 2, ..size });
        // So that both are measured again.
        progress.churn += size.bytes + 1;
        progress.last_change = progress.commands;
        progress.position = Some(self.position.into());

        seat.extent = Some(pb::Extent { end: key.clone(), ..whole.clone() });
        self.change_makeup(|it| (it.extent, it.epoch) = (seat.extent.clone(), id.index))?;
        let mut first = self.state.clone();
        Arc::make_mut(&mut first.makeup).extent = Some(pb::Extent { start: key, ..whole });
        self.records.extend(first_records(child, seat.replica, &first));
        self.records.push(put(keys.seat(), &seat));
        self.commit()
    }

    fn change_makeup(&mut self, change: impl FnOnce(&mut pb::Makeup)) -> io::Result<()> {
        change(Arc::make_mut(&mut self.state.makeup));
        self.records.push(put(self.shared.keys.makeup(), &*self.state.makeup));
        self.state.clone().understood().map(drop)
    }

    /// Namespaces change durably at once. So all before must be durable too, or a restart would apply
    /// older entries to newer namespaces. Applying the change itself again does no harm.
    fn settle(&mut self) -> io::Result<()> {
        self.commit()?;
        self.shared.replica.sync().map_err(io::Error::other)
    }

    fn commit(&mut self) -> io::Result<()> {
        let Shared { replica, keys, writer, state, .. } = self.shared;
        self.state.progress.position = self.shared.slice().map(|_| self.position.into());
        self.records.push(put(keys.progress(), &self.state.progress));
        outlast_full_disk(writer.is_stopping(), || match self.shared.slice() {
            Some(slice) => slice.apply(&self.writes, &self.records, self.position),
            None => replica.apply(&self.writes, &self.records, self.position),
        })?;
        self.writes.clear();
        self.records.clear();
        if !Arc::ptr_eq(&state.send_replace(self.state.clone()).makeup, &self.state.makeup) {
            writer.commons.changed.notify_one();
        }
        Ok(())
    }
}

/// By how much `effect` may change the size of a shard.
fn churn(effect: &Effect, size: pb::Size) -> u64 {
    1 + match &effect.edit {
        Edit::Put(value, _) => (effect.key.len() + value.len()) as u64,
        Edit::Delete => size.bytes / size.keys.max(1),
        Edit::DeleteUpTo(_) => size.bytes / 8,
    }
}
