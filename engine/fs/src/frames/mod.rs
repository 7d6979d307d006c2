//! Frames: the places where pages are cached, in either tier, and the choice of which to reuse.
//!
//! A [`Pool`] is memory cut into frames, a descriptor for each, and the sets that own them.
//! Using a frame takes only its state word. Giving it another page takes its set's lock.

mod arena;
mod frame;
mod ghosts;
mod guards;
mod policy;
mod pool;
mod queues;
mod reservation;
mod set;
mod state;

pub(crate) use frame::{Flag, Frame};
pub(crate) use guards::{FrameRef, Locked, Pinned};
pub(crate) use policy::Admission;
pub(crate) use pool::{Obstacle, Pool, Tenancy};
pub(crate) use state::{Seen, WritebackStart};
