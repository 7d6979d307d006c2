//! The replacement policies, within one set. All pass over pages that are dirty or in use.

use super::frame::{Flag, Frame};
use super::queues::{Queue, Queues};
use crate::choices::Policy;

/// S3-FIFO keeps one frame in this many on probation.
const SMALL_SHARE: usize = 10;
/// Hits on probation that earn a place in the main queue.
const HITS_TO_STAY: u8 = 2;
/// Cold pages are written back oldest first, so if these are dirty the rest are too.
const COLD_LOOKS: usize = 4;

/// What is known about a page as it enters the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Admission {
    /// It is unlikely to be read.
    Cold,
    /// Nothing.
    Normal,
    /// It, or what it replaces, has been read again and again.
    Hot,
}

/// Which pages may be evicted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// Cold ones, and those whose probation has ended.
    Unproven,
    /// Those, and pages that were let off probation and have not been read since.
    Unread,
    Any,
}

impl Policy {
    /// Where counting hits stops, after which a hit writes nothing to the descriptor.
    #[inline]
    pub(super) fn most_hits(self) -> u8 {
        match self {
            Self::Clock | Self::Lru => 1,
            Self::S3Fifo => 3,
            Self::Gclock => 7,
            Self::Lfu => u8::MAX,
        }
    }

    pub(super) fn admit(self, queues: &mut Queues, at: u16, frame: &Frame, admission: Admission) {
        let queue = match admission {
            Admission::Cold => Queue::Cold,
            Admission::Normal if self == Self::S3Fifo => Queue::Small,
            Admission::Normal | Admission::Hot => Queue::Main,
        };
        frame.set(Flag::Cold, admission == Admission::Cold);
        frame.set(Flag::Proven, admission == Admission::Hot);
        queues.move_to(at, queue);
    }

    /// A page that could be evicted just now. It stays where it is, so it is chosen again unless
    /// it is hit meanwhile.
    pub(super) fn victim(self, queues: &mut Queues, frames: &[Frame], reach: Reach) -> Option<u16> {
        let unproven =
            self.cold_victim(queues, frames).or_else(|| failed_probation(queues, frames));
        if unproven.is_some() || reach == Reach::Unproven {
            return unproven;
        }
        let frame = |at: u16| &frames[usize::from(at)];
        if reach == Reach::Unread {
            let is_unread = |&at: &u16| frame(at).hits() == 0 && !frame(at).has(Flag::Proven);
            return idle(queues, frames, Queue::Main).take(COLD_LOOKS).find(is_unread);
        }
        let from_main = match self {
            Self::S3Fifo | Self::Gclock | Self::Clock => self.sweep(queues, frames),
            Self::Lru => idle(queues, frames, Queue::Main).reduce(|oldest, at| {
                // The clock wraps, so stamps compare by their difference.
                let later = frame(at).stamp().wrapping_sub(frame(oldest).stamp()) as i32;
                if later < 0 { at } else { oldest }
            }),
            Self::Lfu => idle(queues, frames, Queue::Main).min_by_key(|&at| frame(at).hits()),
        };
        from_main.or_else(|| {
            [Queue::Cold, Queue::Small].iter().find_map(|&it| idle(queues, frames, it).next())
        })
    }

    fn cold_victim(self, queues: &mut Queues, frames: &[Frame]) -> Option<u16> {
        for _ in 0..COLD_LOOKS {
            let at = queues.oldest(Queue::Cold)?;
            let frame = &frames[usize::from(at)];
            if frame.hits() > 0 {
                self.admit(queues, at, frame, Admission::Normal);
            } else if frame.state.peek().is_evictable() {
                return Some(at);
            } else {
                queues.move_to(at, Queue::Cold);
            }
        }
        None
    }

    /// Turns the main queue like a clock, counting hits down, until a page has none.
    fn sweep(self, queues: &mut Queues, frames: &[Frame]) -> Option<u16> {
        for _ in 0..queues.len(Queue::Main) * (usize::from(self.most_hits()) + 1) {
            let at = queues.oldest(Queue::Main)?;
            let frame = &frames[usize::from(at)];
            match frame.hits() {
                0 if frame.state.peek().is_evictable() => return Some(at),
                hits => frame.set_hits(hits.saturating_sub(1)),
            }
            queues.move_to(at, Queue::Main);
        }
        // Readers renewed the counts as fast as the hand took them.
        idle(queues, frames, Queue::Main).next()
    }
}

fn idle(queues: &Queues, frames: &[Frame], queue: Queue) -> impl Iterator<Item = u16> {
    queues.iter(queue).filter(|&at| frames[usize::from(at)].state.peek().is_evictable())
}

fn small_target(queues: &Queues, frames: &[Frame]) -> usize {
    (frames.len() - queues.len(Queue::Retired)) / SMALL_SHARE
}

/// While a cache first fills, what overflows the small queue goes to the main one. Otherwise all of
/// it would be on probation, and a loop a little larger than the cache would never hit.
pub(super) fn waive_probation(queues: &mut Queues, at: u16, frames: &[Frame]) {
    if queues.queue_of(at) == Queue::Small
        && queues.len(Queue::Small) > small_target(queues, frames)
    {
        queues.move_to(at, Queue::Main);
    }
}

/// Batches in flight may outnumber the small queues, and their readers are yet to come.
fn is_awaited(frame: &Frame) -> bool {
    frame.has(Flag::Unread) && frame.raise(Flag::Spared)
}

/// The oldest page of an overfull small queue that has not earned its place.
fn failed_probation(queues: &mut Queues, frames: &[Frame]) -> Option<u16> {
    for _ in 0..queues.len(Queue::Small) {
        let at = queues.oldest(Queue::Small)?;
        let frame = &frames[usize::from(at)];
        if queues.len(Queue::Small) < small_target(queues, frames) {
            break;
        } else if frame.hits() >= HITS_TO_STAY {
            frame.set_hits(0);
            Policy::S3Fifo.admit(queues, at, frame, Admission::Hot);
        } else if frame.state.peek().is_evictable() && !is_awaited(frame) {
            return Some(at);
        } else {
            queues.move_to(at, Queue::Small);
        }
    }
    None
}
