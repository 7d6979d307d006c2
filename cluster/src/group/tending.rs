//! What a replica does by itself: it trims its log, keeps the time moving, and lets go of memory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use openraft::LogIdOptionExt;
use openraft::async_runtime::watch::WatchReceiver;
use tierkv::ErrorKind;
use tokio::time::{sleep, timeout};

use super::{Group, Lead, NEAR_ENTRIES, Work};
use crate::net::WINDOW_BYTES;

pub(super) const PERIOD: Duration = Duration::from_millis(100);
/// A sleeping shard is looked after this often, and its leader sends one heartbeat.
const NAP: Duration = Duration::from_secs(30);
/// A replica with this much still to apply slows the leader, if no majority does better.
/// With twice as much it takes no more entries.
const BEHIND_BYTES: u64 = 8 << 20;
/// Compaction drops expired keys by the committed time, so an idle leader commits it this often.
const IDLE_TICK_MS: u64 = 5000;
const IDLE_SHARD_TICK_MS: u64 = 180_000;
/// A view for comparing replicas is let go if nobody has asked for it by then.
const MARK_TIME: Duration = Duration::from_secs(60);

pub async fn tend(group: Arc<Group>) {
    let (mut trimmed, mut mark, mut log_end) = (Instant::now(), None, group.log.end());
    while group.failure().is_none() {
        if !group.is_awake() {
            group.log.trim_tail_to(0);
            tokio::select! {
                () = group.stirred.notified() => {}
                _ = log_end.changed() => group.stir(),
                () = sleep(NAP.mul_f32(0.5 + fastrand::f32())) => {
                    if group.leads() {
                        let _ = group.raft.trigger().heartbeat().await;
                    }
                }
            }
        }
        if group.is_shard() {
            group.note_lead();
        }
        sleep(PERIOD).await;
        if log_end.has_changed().unwrap_or(false) {
            log_end.mark_unchanged();
            group.stir();
        }
        group.log.trim_tail();
        group.generation_began();
        if let Err(error) = async {
            group.note_health().await?;
            group.trim(&mut trimmed).await
        }
        .await
        {
            tracing::debug!(%error, "cannot trim the log");
        }
        let idle = if group.is_shard() { IDLE_SHARD_TICK_MS } else { IDLE_TICK_MS };
        if group.lead() == Lead::Me && group.time_lags_by(idle) {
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
    if !group.shared.writer.is_stopping().load(Relaxed) && !group.stopped.is_cancelled() {
        tracing::error!(
            group = group.id(),
            error = group.failure(),
            "this node has stopped replicating"
        );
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

    async fn note_health(&self) -> io::Result<()> {
        let is_full =
            self.shared.replica.db().health().is_err_and(|it| it.kind() == ErrorKind::NoSpace);
        self.figures.is_full.store(is_full, Relaxed);
        self.figures.is_behind.store(self.backlog().await? > BEHIND_BYTES, Relaxed);
        Ok(())
    }
}
