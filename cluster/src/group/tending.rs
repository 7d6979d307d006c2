//! What a replica does by itself: it notes who leads, trims its log, and keeps the time moving.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use openraft::async_runtime::watch::WatchReceiver;
use openraft::{Instant as _, LogIdOptionExt, RaftMetrics, ServerState};
use tierkv::ErrorKind;
use tokio::time::{sleep, timeout};

use super::{ELECTION_MS, Group, Lead, NEAR_ENTRIES, Work};
use crate::base::hooks;
use crate::base::types::Types;
use crate::net::WINDOW_BYTES;
use crate::store::off_runtime;

const PERIOD: Duration = Duration::from_millis(100);
/// Each trim leaves a range deletion, so it waits for this much of the log, or this long.
const TRIM_BYTES: u64 = 512 << 10;
const TRIM_PERIOD: Duration = Duration::from_secs(5);
/// For a member that is down, the log is kept up to half the data's size, but within these.
const KEPT_BYTES: (u64, u64) = (32 << 20, 1 << 30);
/// A replica with this much still to apply slows the leader, if no majority does better.
/// With twice as much it takes no more entries.
const BEHIND_BYTES: u64 = 8 << 20;
/// Compaction drops expired keys by the committed time, so an idle leader commits it this often.
const IDLE_TICK_MS: u64 = 5000;
/// A view for comparing replicas is let go if nobody has asked for it by then.
const MARK_TIME: Duration = Duration::from_secs(60);

pub async fn follow_leader(group: Arc<Group>) {
    let (mut server, mut open_term) = (group.raft.server_metrics(), group.open_term.subscribe());
    let (mut peers, mut last_term) = (group.peers.changes.subscribe(), None);
    loop {
        let (lead, term) = group.find_lead();
        if group.lead.send_if_modified(|known| std::mem::replace(known, lead) != lead) {
            match lead {
                Lead::Me => tracing::info!(term, "leading"),
                Lead::Other(leader) => tracing::info!(term, leader, "following"),
                Lead::Nobody => tracing::info!(term, "waiting for a leader"),
            }
        }
        if lead != Lead::Nobody && last_term.replace(term).is_some_and(|last| last != term) {
            group.figures.elections.fetch_add(1, Relaxed);
        }
        tokio::select! {
            Ok(()) = server.changed() => {}
            _ = open_term.changed() => {}
            _ = peers.changed() => {}
            () = sleep(PERIOD) => {}
        }
    }
}

pub async fn tend(group: Arc<Group>) {
    let (mut trimmed, mut mark) = (Instant::now(), None);
    while group.failure().is_none() {
        sleep(PERIOD).await;
        group.log.trim_tail();
        group.generation_began();
        if let Err(error) = group.trim(&mut trimmed).await {
            tracing::debug!(%error, "cannot trim the log");
        }
        if group.lead() == Lead::Me && group.time_lags_by(IDLE_TICK_MS) {
            let _ = timeout(PERIOD, group.perform(Work::Tick)).await;
        }
        let index = group.shared.marks.borrow().as_ref().map(|it| it.0);
        mark = mark
            .filter(|&(known, _)| Some(known) == index)
            .or(index.map(|it| (it, Instant::now())));
        if let Some((index, _)) = mark.filter(|(_, seen)| seen.elapsed() > MARK_TIME) {
            group.shared.forget_mark(index);
        }
    }
    if !group.shared.writer.is_stopping().load(Relaxed) {
        tracing::error!(error = group.failure(), "this node has stopped replicating");
    }
}

impl Group {
    /// When this replica first saw the current generation of answers, which is no younger than that.
    pub(super) fn generation_began(&self) -> Instant {
        let (now, mut seen) =
            (self.shared.state.borrow().progress.generation, self.figures.generation_seen.lock());
        seen.take_if(|(generation, _)| *generation != now);
        seen.get_or_insert((now, Instant::now())).1
    }

    /// Why Raft has stopped, if it has.
    pub(crate) fn failure(&self) -> Option<String> {
        self.raft.metrics().borrow_watched().running_state.as_ref().err().map(ToString::to_string)
    }

    /// Bounds what a follower holds unwritten, and what it holds unapplied.
    pub(crate) async fn until_able_to_append(&self) {
        while self.figures.is_behind.load(Relaxed)
            && self.backlog().await.is_ok_and(|it| it > 2 * BEHIND_BYTES)
        {
            sleep(PERIOD / 10).await;
        }
        self.shared.writer.until_under(WINDOW_BYTES.into()).await;
    }

    /// The bytes that are committed and not applied. The rest may need more entries to be committed.
    async fn backlog(&self) -> io::Result<u64> {
        let committed = self.raft.metrics().borrow_watched().local_committed.next_index();
        let applied = self.shared.state.borrow().index();
        let (later, all) =
            (self.log.bytes_from(committed).await?, self.log.bytes_from(applied + 1).await?);
        Ok(all.saturating_sub(later))
    }

    /// Whether it has applied nearly all that its leader had when last heard from.
    pub(crate) fn has_caught_up(&self) -> bool {
        let Lead::Other(leader) = self.lead() else { return true };
        let theirs = self.peers.of(leader, |peer| peer.vitals.applied).unwrap_or(0);
        self.shared.state.borrow().index() + NEAR_ENTRIES >= theirs
    }

    fn find_lead(&self) -> (Lead, u64) {
        let (metrics, me) = (self.raft.metrics(), self.peers.me);
        let now = metrics.borrow_watched();
        let lease = Duration::from_millis(ELECTION_MS.1);
        let has_majority = now.last_quorum_acked.is_some_and(|at| at.elapsed() < lease)
            || now.membership_config.voter_ids().eq([me]);
        let is_open =
            now.state == ServerState::Leader && *self.open_term.borrow() == now.current_term;
        let lead = match now
            .current_leader
            .filter(|_| now.running_state.is_ok() && !self.peers.is_removed())
        {
            Some(leader) if leader == me && is_open && has_majority => Lead::Me,
            Some(leader) if leader != me && self.peers.is_sound(leader) => Lead::Other(leader),
            _ => Lead::Nobody,
        };
        (lead, now.current_term)
    }

    async fn trim(&self, trimmed: &mut Instant) -> io::Result<()> {
        let (applied, span) = (self.shared.state.borrow().index(), self.log.span());
        let (bytes, unapplied) = (self.log.bytes(), self.backlog().await?);
        let is_full =
            self.shared.replica.db().health().is_err_and(|it| it.kind() == ErrorKind::NoSpace);

        self.figures.is_behind.store(unapplied > BEHIND_BYTES, Relaxed);
        self.figures.is_full.store(is_full, Relaxed);

        let (for_absent, for_present) = self.kept_bytes(bytes, is_full).await?;
        let members: Vec<_> = self.raft.voter_ids().chain(self.raft.learner_ids()).collect();
        // Past its limit, the oldest quarter goes, whoever needs it.
        let forced = span.start + (span.end - span.start) / 4;
        let needs = members.iter().filter_map(|&node| {
            self.peers.of(node, |peer| {
                match bytes > if peer.is_sound() { for_present } else { for_absent } {
                    true => peer.vitals.applied.max(forced),
                    false => peer.vitals.applied,
                }
            })
        });
        let last = needs.fold(applied, u64::min);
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

    /// How large the log may grow for a member that is down, and for one that is catching up.
    async fn kept_bytes(&self, bytes: u64, is_full: bool) -> io::Result<(u64, u64)> {
        let (least, replica) =
            (hooks::log_bytes().unwrap_or(KEPT_BYTES.0), self.shared.replica.clone());
        if is_full {
            return Ok((0, least));
        }
        let data =
            if bytes > least { off_runtime(move || Ok(replica.data_bytes())).await? } else { 0 };
        Ok((
            hooks::log_bytes().unwrap_or((data / 2).clamp(least, KEPT_BYTES.1)),
            data.max(KEPT_BYTES.1),
        ))
    }
}
