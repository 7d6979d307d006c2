//! Bounds the bytes that calls hold in memory.
//!
//! A request is charged before its body is buffered, and a reply before it is kept; the charge
//! lasts until the bytes have gone. Bytes are counted in separate [`Lane`]s, so that large values
//! and stalled streams never hold up small calls, and each connection may fill only a share of a
//! lane, so that one client never holds up the others.
//!
//! A call that holds a charge waits only for a lane that comes later in the declaration of
//! [`Lane`]. That order is why admission cannot deadlock.

mod patience;
mod pool;
mod slots;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use tonic::Status;

use self::pool::Pool;
pub use self::{
    patience::Patience,
    slots::{Slots, at_limit},
};

/// A message above this size is large.
pub const SMALL_MESSAGE: usize = 512 << 10;
/// How long a call waits for memory before it is refused.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// One connection may fill this fraction of a lane.
const CONNECTION_SHARE: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// What HTTP/2 may buffer for requests that are waiting for a later lane. Never waited for.
    /// It comes on top of the others, so that a whole connection's calls can wait.
    Waiting,
    /// Small requests that have yet to be decompressed, and large ones.
    Compressed,
    LargeCompressed,
    /// Small requests.
    Requests,
    /// Large requests, and the large replies to small ones.
    Large,
    /// The decoded form of requests with very many items.
    Lists,
    /// One at a time, the large replies to requests that hold `Large` or `Lists`.
    Overflow,
    /// Small replies to unary calls.
    Replies,
    /// Small messages of streams.
    Streams,
}

const LANES: usize = Lane::Streams as usize + 1;

impl Lane {
    fn sixteenths(self) -> u64 {
        match self {
            Self::Overflow => 0,
            Self::Compressed | Self::LargeCompressed | Self::Requests | Self::Lists => 1,
            Self::Replies | Self::Streams => 2,
            Self::Large => 8,
            Self::Waiting => 16,
        }
    }
}

/// Makes room for some bytes elsewhere in the process, until the returned guard is dropped.
/// It may block.
pub type MakeRoom = Box<dyn Fn(u64) -> Box<dyn Send + Sync> + Send + Sync>;

/// The bytes in flight in the whole server.
pub struct Admission {
    capacity: AtomicU64,
    pools: [Pool; LANES],
    make_room: MakeRoom,
}

impl Admission {
    pub fn new(capacity: u64, make_room: MakeRoom) -> Arc<Self> {
        Arc::new(Self { capacity: capacity.into(), pools: Default::default(), make_room })
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(SeqCst)
    }

    pub fn set_capacity(&self, capacity: u64) {
        self.capacity.store(capacity, SeqCst);
    }

    pub fn used(&self) -> u64 {
        self.pools.iter().map(Pool::used).sum()
    }

    /// The share of a new connection.
    pub fn allowance(self: &Arc<Self>) -> Allowance {
        Allowance(Arc::new(Share { server: self.clone(), pools: Default::default() }))
    }
}

struct Share {
    server: Arc<Admission>,
    pools: [Pool; LANES],
}

/// One connection's share of the bytes in flight.
#[derive(Clone)]
pub struct Allowance(Arc<Share>);

impl Allowance {
    /// A charge of nothing yet.
    pub fn empty(&self, lane: Lane) -> Charge {
        Charge { allowance: self.clone(), lane, own: 0, shared: 0, room: None }
    }

    /// Charges `bytes` if there is room now. Large lanes need [`charge`](Self::charge).
    pub fn try_charge(&self, lane: Lane, bytes: usize) -> Option<Charge> {
        if matches!(lane, Lane::LargeCompressed | Lane::Large | Lane::Overflow) {
            return None;
        }
        let mut charge = self.empty(lane);
        charge.try_take(bytes as u64).then_some(charge)
    }

    /// Charges `bytes`, waiting in line for them.
    pub async fn charge(&self, lane: Lane, bytes: usize) -> Result<Charge, Status> {
        let mut charge = self.empty(lane);
        if !charge.try_take(bytes as u64) {
            let waited = tokio::time::timeout(LONGEST_WAIT, charge.take(bytes as u64)).await;
            waited.map_err(|_| overloaded())?;
        }
        if bytes > SMALL_MESSAGE {
            let server = self.0.server.clone();
            let room = tokio::task::spawn_blocking(move || (server.make_room)(bytes as u64)).await;
            charge.room = Some(room.map_err(|_| Status::internal("could not make room"))?);
        }
        Ok(charge)
    }

    /// Whether some call is short of memory that this connection holds.
    pub fn is_wanted(&self) -> bool {
        use Lane::{Large, Overflow, Replies, Streams};
        let overdrawn = self.pools(Replies).1.used() > self.capacity(Replies);
        let holds = |lane| self.pools(lane).0.used() > 0;
        [Large, Overflow, Replies, Streams]
            .into_iter()
            .any(|lane| holds(lane) && (overdrawn || self.has_waiters(lane)))
    }

    fn has_waiters(&self, lane: Lane) -> bool {
        let (own, shared) = self.pools(lane);
        own.has_waiters() || shared.has_waiters()
    }

    fn pools(&self, lane: Lane) -> (&Pool, &Pool) {
        (&self.0.pools[lane as usize], &self.0.server.pools[lane as usize])
    }

    fn capacity(&self, lane: Lane) -> u64 {
        self.0.server.capacity() / 16 * lane.sixteenths()
    }

    fn own_capacity(&self, lane: Lane) -> u64 {
        // A full waiting room refuses calls, which one busy client should meet as late as possible.
        self.capacity(lane) / if lane == Lane::Waiting { 1 } else { CONNECTION_SHARE }
    }
}

/// The refusal of a call for which there is no memory.
pub fn overloaded() -> Status {
    Status::resource_exhausted("too many bytes are in flight (max_in_flight): try again later")
}

/// Bytes that count as in flight until this is dropped.
pub struct Charge {
    allowance: Allowance,
    lane: Lane,
    /// Taken from the connection's pool and from the server's. They differ only while waiting.
    own: u64,
    shared: u64,
    room: Option<Box<dyn Send + Sync>>,
}

impl Charge {
    pub fn lane(&self) -> Lane {
        self.lane
    }

    pub fn bytes(&self) -> usize {
        self.shared as usize
    }

    /// Makes the charge exactly `bytes`, without waiting. Growing overdraws the lane, which is for
    /// small amounts that are in memory already.
    pub fn resize(&mut self, bytes: usize) {
        let (own, shared) = self.allowance.pools(self.lane);
        for (pool, held) in [(own, &mut self.own), (shared, &mut self.shared)] {
            match (bytes as u64).cmp(held) {
                std::cmp::Ordering::Greater => pool.overdraw(bytes as u64 - *held),
                std::cmp::Ordering::Less => pool.give_back(*held - bytes as u64),
                std::cmp::Ordering::Equal => {}
            }
            *held = bytes as u64;
        }
    }

    /// Whether some call is waiting for these bytes.
    pub fn is_wanted(&self) -> bool {
        self.allowance.has_waiters(self.lane)
    }

    fn try_take(&mut self, bytes: u64) -> bool {
        let (own, shared) = self.allowance.pools(self.lane);
        if !own.try_take(bytes, self.allowance.own_capacity(self.lane)) {
            return false;
        }
        if !shared.try_take(bytes, self.allowance.capacity(self.lane)) {
            own.give_back(bytes);
            return false;
        }
        (self.own, self.shared) = (bytes, bytes);
        true
    }

    async fn take(&mut self, bytes: u64) {
        let (own, shared) = self.allowance.pools(self.lane);
        own.take(bytes, || self.allowance.own_capacity(self.lane)).await;
        self.own = bytes;
        shared.take(bytes, || self.allowance.capacity(self.lane)).await;
        self.shared = bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `Replies` then holds 200 bytes, and 50 for one connection.
    fn admission() -> Arc<Admission> {
        Admission::new(1600, Box::new(|_| Box::new(())))
    }

    #[test]
    fn one_connection_fills_only_its_share_of_one_lane() {
        let admission = admission();
        let (greedy, other) = (admission.allowance(), admission.allowance());
        let _held = greedy.try_charge(Lane::Replies, 50).unwrap();
        assert!(greedy.try_charge(Lane::Replies, 1).is_none());
        assert!(greedy.try_charge(Lane::Streams, 50).is_some());
        assert!(other.try_charge(Lane::Replies, 50).is_some());
        assert_eq!(admission.used(), 50);
    }

    #[tokio::test]
    async fn a_call_that_gives_up_waiting_leaves_no_charge() {
        let admission = admission();
        let held = admission.allowance().charge(Lane::Replies, 200).await.unwrap();
        let late = admission.allowance();
        assert!(!held.is_wanted());
        tokio::select! {
            biased;
            _ = late.charge(Lane::Replies, 10) => panic!("the lane is full"),
            () = async { assert!(held.is_wanted()) } => {}
        }
        assert!(!held.is_wanted());
        drop(held);
        assert_eq!(admission.used(), 0);
        assert!(late.try_charge(Lane::Replies, 50).is_some());
    }
}
