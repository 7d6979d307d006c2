//! How much of its log a replica keeps.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use openraft::RaftMetrics;

use super::Group;
use super::tending::PERIOD;
use crate::base::extent::node_of;
use crate::base::hooks;
use crate::base::types::Types;
use crate::store::off_runtime;

/// Each trim leaves a range deletion, so it waits for this much of the log, or this long.
const TRIM_BYTES: u64 = 512 << 10;
const TRIM_PERIOD: Duration = Duration::from_secs(5);
/// For a member that is down, the log is kept up to half the data's size, but within these.
const KEPT_BYTES: (u64, u64) = (32 << 20, 1 << 30);
/// A shard's watchers read its log. Together the shards keep a sixteenth of the memory's size for
/// them, on disk, but each within these.
const HISTORY_BYTES: (u64, u64) = (256 << 10, 16 << 20);

impl Group {
    pub(super) async fn trim(&self, trimmed: &mut Instant) -> io::Result<()> {
        let (applied, span, bytes) =
            (self.shared.state.borrow().index(), self.log.span(), self.log.bytes());
        let history = self.history_bytes();
        if span.is_empty() || bytes <= history + history / 2 {
            return Ok(());
        }
        let (for_absent, for_present) = self.kept_bytes(bytes).await?;
        let members: Vec<_> =
            self.raft.voter_ids().chain(self.raft.learner_ids()).map(node_of).collect();
        // Past its limit, the oldest quarter goes, whoever needs it.
        let forced = span.start + (span.end - span.start) / 4;
        let needs = members.into_iter().filter_map(|node| {
            let (applied, is_sound) =
                self.peers.of(node, |peer| (peer.vitals.applied, peer.is_sound()))?;
            // Only a shard's leader knows how far the others are.
            let has = if self.is_shard() {
                self.leads().then(|| self.matched(node).unwrap_or(0))?
            } else {
                applied
            };
            Some(if bytes > if is_sound { for_present } else { for_absent } {
                has.max(forced)
            } else {
                has
            })
        });
        let mut last = needs.fold(applied, u64::min);
        if history > 0 {
            let spare_entries =
                u128::from(span.end - span.start) * u128::from(bytes - history) / u128::from(bytes);
            last = last.min((span.start + spare_entries as u64).saturating_sub(1));
            while last >= span.start && self.log.bytes_from(last + 1).await? < history {
                last = span.start.midpoint(last).saturating_sub(u64::from(last == span.start));
            }
        }
        if last < span.start {
            return Ok(());
        }
        let spare = bytes.saturating_sub(self.log.bytes_from(last + 1).await?);
        if spare >= TRIM_BYTES.min(for_absent / 8) || trimmed.elapsed() > TRIM_PERIOD {
            *trimmed = Instant::now();
            // openraft trims only what a snapshot covers. Ours take no work.
            self.raft.trigger().snapshot().await.map_err(io::Error::other)?;
            let covers = |it: &RaftMetrics<Types>| it.snapshot.is_some_and(|id| id.index >= last);
            let _ = self.raft.wait(Some(PERIOD)).metrics(covers, "a snapshot").await;
            self.raft.trigger().purge_log(last).await.map_err(io::Error::other)?;
        }
        Ok(())
    }

    fn history_bytes(&self) -> u64 {
        if !self.is_shard() {
            return 0;
        }
        let share = self.shared.writer.commons.share_of(self.shared.replica.db().memory() / 16);
        hooks::log_bytes().unwrap_or(share.clamp(HISTORY_BYTES.0, HISTORY_BYTES.1))
    }

    /// How large the log may grow for a member that is down, and for one that is catching up.
    async fn kept_bytes(&self, bytes: u64) -> io::Result<(u64, u64)> {
        let (least, replica) =
            (hooks::log_bytes().unwrap_or(KEPT_BYTES.0), self.shared.replica.clone());
        if self.figures.is_full.load(Relaxed) {
            return Ok((0, least));
        }
        let size = self.shared.state.borrow().progress.size;
        let (data, least) = match self.is_shard() {
            true => (size.map_or(0, |it| it.bytes), self.shared.writer.commons.share_of(least)),
            false if bytes > least => (off_runtime(move || Ok(replica.data_bytes())).await?, least),
            false => (0, least),
        };
        Ok((
            hooks::log_bytes().unwrap_or((data / 2).clamp(least, KEPT_BYTES.1)),
            data.max(KEPT_BYTES.1),
        ))
    }
}
