//! A shard's changes, read from its log. So any replica can serve a watch, also after a restart.

use std::time::Duration;

use openraft::{EntryPayload, RaftLogReader};
use prost::Message;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use super::{Group, Lead};
use crate::base::pb::{command::Change, effect::Edit};
use crate::base::status::{no_leader, stopped};
use crate::base::types::{Entry, Payload};
use crate::base::{codec, pb};

/// How long a call waits for a change.
pub const QUIET_TIME: Duration = Duration::from_secs(5);
/// What an event weighs in memory beside its key and value.
const EVENT_BYTES: u64 = 160;

impl Group {
    /// Waits for changes in the extent, and returns those that fit. It stops after a split.
    pub(crate) async fn changes(
        &self,
        request: pb::ChangesRequest,
    ) -> Result<pb::ChangesResponse, Status> {
        let (mut log, mut states) = (self.log.clone(), self.shared.state.subscribe());
        let (extent, deadline) = (request.extent.unwrap_or_default(), Instant::now() + QUIET_TIME);
        let (mut at, mut room) = (request.after.unwrap_or_default(), request.most_bytes);
        let mut reply = pb::ChangesResponse::default();
        // After a gap, only the next command's number proves that the gap held none.
        let mut next_index = at.index.saturating_add(1);
        'reading: while reply.commits.is_empty() && Instant::now() < deadline {
            let grown = async {
                states.wait_for(|it| it.index() >= next_index).await.map(|it| it.progress)
            };
            let progress = match self.stopped.run_until_cancelled(timeout_at(deadline, grown)).await
            {
                Some(Ok(Ok(progress))) => progress,
                // Silence must not look as if nothing had changed.
                Some(Err(_)) if self.lead() != Lead::Nobody => break,
                _ => return Err(no_leader()),
            };
            let applied = progress.applied.map_or(0, |id| id.index);
            if progress.last_change <= at.commands {
                (at.index, at.commands, next_index) = (applied, progress.commands, applied + 1);
                continue;
            }
            let entries =
                log.limited_get_log_entries(next_index, applied + 1).await.map_err(stopped)?;
            next_index = entries.last().ok_or_else(forgotten)?.log_id.index + 1;
            for Entry { log_id, payload } in entries {
                let is_next = log_id.index == at.index + 1;
                let command = match payload {
                    EntryPayload::Normal(Payload(it)) => {
                        Some(codec::decode::<pb::Command>(it).map_err(stopped)?)
                    }
                    _ => None,
                };
                match command.filter(|it| it.term == log_id.leader_id.term) {
                    Some(command) if command.number == at.commands + 1 => {
                        let (mut sequence, offset) =
                            (command.sequence, self.shared.position().offset);
                        for write in command.writes {
                            sequence += write.effects.len() as u64;
                            let effects: Vec<_> = write
                                .effects
                                .into_iter()
                                .filter_map(|it| seen_in(&extent, it, offset))
                                .collect();
                            if sequence <= at.sequence || effects.is_empty() {
                                continue;
                            }
                            let bytes = effects
                                .iter()
                                .map(|it| it.encoded_len() as u64 + EVENT_BYTES)
                                .sum();
                            let Some(left) = room.checked_sub(bytes) else {
                                reply.needed_bytes = bytes;
                                break 'reading;
                            };
                            (room, at.sequence) = (left, sequence);
                            reply.commits.push(pb::Commit { sequence, effects });
                        }
                        (at.index, at.commands) = (log_id.index, command.number);
                        if let Some(Change::Split(split)) = command.change {
                            reply.split = Some(split);
                            break 'reading;
                        }
                    }
                    Some(_) if !is_next => return Err(forgotten()),
                    _ if is_next => at.index = log_id.index,
                    _ => {}
                }
            }
            if next_index > applied && at.commands < progress.commands {
                return Err(forgotten());
            }
        }
        Ok(pb::ChangesResponse { reached: Some(at), ..reply })
    }
}

/// What a watcher of `extent` sees of `effect`.
fn seen_in(extent: &pb::Extent, mut effect: pb::Effect, offset: u64) -> Option<pb::Effect> {
    effect.expiry_ms = effect.expiry_ms.map(|it| it.saturating_sub(offset));
    let Some(Edit::DeleteUpTo(end)) = &mut effect.edit else {
        return extent.holds(&effect.key).then_some(effect);
    };
    effect.key = effect.key.max(extent.start.clone());
    if !extent.holds(end) && *end > extent.start {
        *end = extent.end.clone();
    }
    (effect.key < *end).then_some(effect)
}

fn forgotten() -> Status {
    Status::out_of_range("the shard's log no longer reaches back to the cursor")
}
