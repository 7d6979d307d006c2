//! Who is flushing each lane of a file, and the work queued for them.
//!
//! One thread at a time flushes a lane, so requests are long and in order. A sync that finds a lane
//! claimed queues a full pass, which the holder makes before it lets go.

use parking_lot::{Condvar, Mutex};

/// A bit for each lane.
pub(super) type Lanes = u32;

pub(super) fn each(lanes: Lanes) -> impl Iterator<Item = usize> {
    (0..Lanes::BITS as usize).filter(move |lane| lanes >> lane & 1 == 1)
}

#[derive(Clone, Copy, Default)]
struct Lane {
    /// Where the last partial flush stopped, so that all pages get their turn.
    cursor: u64,
    passes_started: u64,
    passes_finished: u64,
}

struct State {
    held: Lanes,
    queued: Lanes,
    lanes: Box<[Lane]>,
}

pub(super) struct Claims {
    pub all: Lanes,
    state: Mutex<State>,
    pass_finished: Condvar,
}

/// The passes that a sync has queued: a lane and the number of its pass.
pub(super) struct Tickets(Vec<(usize, u64)>);

impl Claims {
    pub fn new(lanes: usize) -> Self {
        Self {
            all: Lanes::MAX >> (Lanes::BITS as usize - lanes),
            state: Mutex::new(State {
                held: 0,
                queued: 0,
                lanes: vec![Lane::default(); lanes].into(),
            }),
            pass_finished: Condvar::new(),
        }
    }

    /// Claims those of the lanes that are free.
    pub fn try_claim(&self, lanes: Lanes) -> Lanes {
        let mut state = self.state.lock();
        let won = lanes & !state.held;
        state.held |= won;
        won
    }

    /// Claims the free lanes, and queues a full pass on the others.
    pub fn claim_or_queue(&self) -> (Lanes, Tickets) {
        let mut state = self.state.lock();
        let theirs = std::mem::replace(&mut state.held, self.all);
        state.queued |= theirs;
        let tickets = each(theirs).map(|lane| (lane, state.lanes[lane].passes_started + 1));
        (self.all & !theirs, Tickets(tickets.collect()))
    }

    /// Lets the lanes go, after calling `full_pass` for those that have work queued.
    pub fn release(&self, mut lanes: Lanes, mut full_pass: impl FnMut(Lanes)) {
        let mut state = self.state.lock();
        loop {
            let work = lanes & state.queued;
            state.held &= !(lanes & !work);
            if work == 0 {
                return;
            }
            state.queued &= !work;
            each(work).for_each(|lane| state.lanes[lane].passes_started += 1);
            parking_lot::MutexGuard::unlocked(&mut state, || full_pass(work));
            each(work).for_each(|lane| state.lanes[lane].passes_finished += 1);
            self.pass_finished.notify_all();
            lanes = work;
        }
    }

    pub fn await_passes(&self, Tickets(tickets): Tickets) {
        self.pass_finished.wait_while(&mut self.state.lock(), |state| {
            tickets.iter().any(|&(lane, pass)| state.lanes[lane].passes_finished < pass)
        });
    }

    pub fn cursor(&self, lane: usize) -> u64 {
        self.state.lock().lanes[lane].cursor
    }

    pub fn set_cursor(&self, lane: usize, page: u64) {
        self.state.lock().lanes[lane].cursor = page;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_holder_does_the_work_queued_on_its_lanes() {
        let claims = Claims::new(3);
        assert_eq!(claims.try_claim(0b010), 0b010);
        let (mine, tickets) = claims.claim_or_queue();
        assert_eq!((mine, claims.try_claim(0b111)), (0b101, 0));
        let mut passes = Vec::new();
        claims.release(mine, |lanes| passes.push(("sync", lanes)));
        claims.release(0b010, |lanes| passes.push(("holder", lanes)));
        claims.await_passes(tickets);
        assert_eq!((passes, claims.try_claim(0b111)), (vec![("holder", 0b010)], 0b111));
    }
}
