//! Applies committed entries. The data and the index that it stands for are written together.

use std::io;
use std::sync::Arc;

use openraft::EntryPayload;
use tierkv::replica::{Effect, Position, Record};

use super::{Shared, State, outlast_full_disk, put};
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
    let (state, position) = (shared.state.borrow().clone(), shared.replica.position());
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
            self.change(change)?;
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
            self.records
                .extend(answer.map(|it| put(keys.answer(progress.generation, &request), &it)));
            self.position.sequence += effects.len() as u64;
            self.writes.push(effects.into_iter().map(Effect::from).collect());
        }
        if let Some(Change::Mark(_)) = command.change {
            self.commit()?;
            self.shared.marks.send_replace(Some(Arc::new((id.index, self.shared.replica.image()))));
        }
        Ok(true)
    }

    fn change(&mut self, change: &Change) -> io::Result<()> {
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
                Ok(())
            }
            Change::Mark(_) => Ok(()),
        }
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
        self.records.push(put(keys.progress(), &self.state.progress));
        outlast_full_disk(writer.is_stopping(), || {
            replica.apply(&self.writes, &self.records, self.position)
        })?;
        self.writes.clear();
        self.records.clear();
        state.send_replace(self.state.clone());
        Ok(())
    }
}
