//! The members of a cluster, and which of them calls go to.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{runtime::Handle, sync::watch, time::Instant};

use super::{
    call::Target,
    probe::{Choice, Prober},
    routing::Routing,
};
use crate::Result;

/// An older choice is still used, while a probe looks for a better one.
const FRESH_FOR: Duration = Duration::from_secs(2);

/// What the clones of a client with several endpoints share.
pub(super) struct Members {
    pub(super) prober: Prober,
    pub(super) routing: Routing,
    state: watch::Sender<State>,
    /// Probes run where the connections do, so that they outlive the caller that began them.
    pub(super) runtime: Handle,
    client_id: u64,
    writes: AtomicU64,
}

struct State {
    /// The last member that was chosen.
    choice: Choice,
    /// Whether a call has failed there since.
    is_suspect: bool,
    is_probing: bool,
    probed_at: Instant,
    last_probe: Result<()>,
}

impl Members {
    /// Fails unless a member answers.
    pub(super) async fn connect(prober: Prober, routing: Routing) -> Result<Arc<Self>> {
        let state = State {
            choice: prober.first_choice().await?,
            is_suspect: false,
            is_probing: false,
            probed_at: Instant::now(),
            last_probe: Ok(()),
        };
        Ok(Arc::new(Self {
            prober,
            routing,
            state: watch::Sender::new(state),
            runtime: Handle::current(),
            // The standard hasher's keys come from the operating system. Those of `fastrand` come
            // from the clock, which two processes may share.
            client_id: RandomState::new().hash_one(()),
            writes: AtomicU64::new(0),
        }))
    }

    /// The member to call. It waits for a probe only after a failure. Safe to cancel.
    pub(super) async fn choose(self: &Arc<Self>) -> Result<Choice> {
        let (choice, is_suspect, is_due) = {
            let state = self.state.borrow();
            let is_due = state.is_suspect || state.probed_at.elapsed() > FRESH_FOR;
            (state.choice, state.is_suspect, is_due && !state.is_probing)
        };
        if is_due {
            self.start_probe();
        }
        if !is_suspect {
            return Ok(choice);
        }
        let mut changes = self.state.subscribe();
        // Any change is the end of a probe, so a caller never waits for two.
        if changes.borrow_and_update().is_probing {
            changes.changed().await.expect("`self` holds the sender");
        }
        let state = changes.borrow();
        state.last_probe.clone().map(|()| state.choice)
    }

    /// Makes the next call choose afresh, if the member that `failed` is still the choice.
    pub(super) fn suspect(&self, failed: usize) {
        self.state.send_if_modified(|state| {
            state.is_suspect |= state.choice.member == failed;
            false
        });
    }

    pub(super) fn last_choice(&self) -> Choice {
        self.state.borrow().choice
    }

    pub(super) fn target(&self, Choice { member, .. }: Choice) -> Target {
        Target { channel: self.prober.channel(member), member: Some(member) }
    }

    /// An id that no other write has.
    pub(super) fn next_request_id(&self) -> u128 {
        u128::from(self.client_id) << 64 | u128::from(self.writes.fetch_add(1, SeqCst))
    }

    fn start_probe(self: &Arc<Self>) {
        let mut was_probing = false;
        self.state.send_if_modified(|state| {
            was_probing = std::mem::replace(&mut state.is_probing, true);
            false
        });
        if was_probing {
            return;
        }
        let members = self.clone();
        self.runtime.spawn(async move {
            let found = members.prober.next_choice().await;
            members.state.send_modify(|state| {
                (state.is_probing, state.probed_at) = (false, Instant::now());
                state.is_suspect = found.is_err();
                state.last_probe = found.map(|choice| state.choice = choice);
            });
        });
    }
}
