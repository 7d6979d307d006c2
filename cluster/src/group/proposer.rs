//! The leader's one queue. Whatever arrives while entries are in flight goes into the next together.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use openraft::ServerState;
use openraft::async_runtime::watch::WatchReceiver;
use tierkv::replica::Planner;
use tokio::sync::mpsc::UnboundedReceiver;

use super::Group;
use super::decide::{Decider, Decision, Landmark, Waiter};
use super::work::{Decided, Proposal, Verdict, Work};
use crate::base::hooks;
use crate::base::status::{not_leader, unknown_outcome};
use crate::base::types::Payload;

/// An entry takes proposals until it has this much, counting each as a little by itself.
const ENTRY_BYTES: usize = 256 << 10;
const PROPOSAL_BYTES: usize = 128;
/// Small entries go two at a time, since each costs far more than a write in it. Full ones go on up to this many.
const MOST_IN_FLIGHT: usize = 4;
const USUAL_IN_FLIGHT: usize = 2;

struct Proposer {
    group: Arc<Group>,
    queue: UnboundedReceiver<Proposal>,
    /// Taken from the queue, and waiting for its turn.
    next: Option<Proposal>,
}

pub async fn run(group: Arc<Group>, queue: UnboundedReceiver<Proposal>) {
    let mut proposer = Proposer { group: group.clone(), queue, next: None };
    loop {
        let term = tokio::select! {
            term = take_the_lead(&group) => term,
            () = proposer.refuse_all() => return,
        };
        group.open_term.send_replace(term);
        tokio::select! {
            _ = proposer.lead(term) => {}
            _ = until_term(&group, |led| led != Some(term)) => {}
        }
        group.open_term.send_replace(0);
    }
}

/// Returns once this node leads and has applied all that its log holds.
async fn take_the_lead(group: &Group) -> u64 {
    loop {
        let Some(term) = until_term(group, |led| led.is_some()).await else { continue };
        let blank = tokio::select! {
            blank = async { group.renew_lease().await?; group.raft.write_blank().await.ok() } => blank,
            _ = until_term(group, |led| led != Some(term)) => None,
        };
        if blank.is_some_and(|it| it.log_id.leader_id.term == term) {
            return term;
        }
        // openraft refuses writes for as long as it is handing the lead over.
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// `wanted` is told the term that this node leads, if any.
async fn until_term(group: &Group, wanted: impl Fn(Option<u64>) -> bool) -> Option<u64> {
    let mut metrics = group.raft.server_metrics();
    loop {
        let led = {
            let now = metrics.borrow_watched();
            (now.state == ServerState::Leader).then_some(now.vote.leader_id.term)
        };
        if wanted(led) {
            return led;
        } else if metrics.changed().await.is_err() {
            // Raft has stopped, so it leads nothing.
            return if wanted(None) { None } else { std::future::pending().await };
        }
    }
}

impl Proposer {
    async fn refuse_all(&mut self) {
        if let Some(proposal) = self.next.take() {
            let _ = proposal.reply.send(Err(not_leader()));
        }
        while let Some(proposal) = self.queue.recv().await {
            let _ = proposal.reply.send(Err(not_leader()));
        }
    }

    /// Returns when an entry fails, or the lead has been handed over.
    async fn lead(&mut self, term: u64) -> Option<()> {
        let mut decider = Decider::new(self.group.clone(), term);
        let (mut flights, mut most) = (FuturesOrdered::new(), USUAL_IN_FLIGHT);
        loop {
            let may_go =
                |next: &Proposal| flights.len() < if next.work.goes_alone() { 1 } else { most };
            if self.next.as_ref().is_some_and(may_go) {
                self.group.renew_lease().await?;
                let first = self.next.take()?;
                if let Work::Transfer(to) = first.work {
                    let _ = first.reply.send(Ok(Decided { verdict: Verdict::Nothing, index: 0 }));
                    return hand_over(&self.group, to).await;
                }
                let goes_alone = first.work.goes_alone();
                let (proposals, bytes) = self.gather(first);
                most = match bytes / ENTRY_BYTES {
                    _ if goes_alone => 1,
                    0 => USUAL_IN_FLIGHT,
                    1 => MOST_IN_FLIGHT,
                    _ => 1,
                };
                let decide = move || (decider.decide(proposals), decider);
                let turn = match self.group.is_shard() {
                    true => Some(self.group.shared.writer.commons.deciders.acquire().await),
                    false => None,
                };
                let decision;
                (decision, decider) = tokio::task::spawn_blocking(decide).await.ok()?;
                drop(turn);
                if let Some(decision) = decision {
                    flights.push_back(send(&self.group, decision).await?);
                }
                continue;
            }
            tokio::select! {
                biased;
                Some(landed) = flights.next() => decider.landed(landed.ok()??),
                proposal = self.queue.recv(), if self.next.is_none() => self.next = Some(proposal?),
            }
        }
    }

    fn gather(&mut self, first: Proposal) -> (Vec<Proposal>, usize) {
        let size = |proposal: &Proposal| match &proposal.work {
            Work::Write(batch) => PROPOSAL_BYTES + Planner::size_of(batch),
            _ => PROPOSAL_BYTES,
        };
        let (mut bytes, goes_alone, mut proposals) =
            (size(&first), first.work.goes_alone(), vec![first]);
        while !goes_alone
            && bytes < ENTRY_BYTES
            && let Ok(next) = self.queue.try_recv()
        {
            if next.work.goes_alone() {
                self.next = Some(next);
                break;
            }
            bytes += size(&next);
            proposals.push(next);
        }
        proposals.retain(|proposal| !proposal.reply.is_closed());
        (proposals, bytes)
    }
}

/// The task answers the waiters even if this node has lost the lead by then.
async fn send(
    group: &Group,
    decision: Decision,
) -> Option<tokio::task::JoinHandle<Option<Landmark>>> {
    let Decision { command, landmark, mut waiters, room } = decision;
    if hooks::is_sabotaged("answer-early") {
        answer(std::mem::take(&mut waiters), Some((true, 0)));
    }
    let (responder, outcome) = openraft::impls::ProgressResponder::complete_only();
    group.raft.client_write_ff(Payload(command), Some(responder)).await.ok()?;
    Some(tokio::spawn(async move {
        let outcome = outcome.await.ok().and_then(Result::ok).map(|it| (it.data, it.log_id.index));
        answer(waiters, outcome);
        drop(room);
        outcome.and_then(|(is_valid, _)| is_valid.then_some(landmark))
    }))
}

/// Nothing is in flight, so no write is left in doubt.
async fn hand_over(group: &Group, to: u64) -> Option<()> {
    if !group.is_shard() {
        tracing::info!(to, "handing over the lead");
    }
    group.open_term.send_replace(0);
    group.raft.trigger().transfer_leader(to).await.ok()
}

/// `outcome` says whether the entry was valid, and its index, if it is known to have been committed.
fn answer(waiters: Vec<Waiter>, outcome: Option<(bool, u64)>) {
    for Waiter { reply, verdict, held } in waiters {
        drop(held);
        let _ = reply.send(match (outcome, verdict) {
            (Some((true, index)), verdict) => Ok(Decided { verdict, index }),
            (None, Verdict::Applied(..)) => Err(unknown_outcome("the leader changed meanwhile")),
            _ => Err(not_leader()),
        });
    }
}
