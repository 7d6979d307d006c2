//! Decides where the replicas and the leaders of shards should be.
//!
//! [`plan`] does no I/O and keeps no state, so a new leader of the root group carries on where the
//! old one stopped, and tests need no processes.

mod layout;
mod leaders;
mod load;
mod repair;
mod shares;
#[cfg(test)]
mod tests;
mod zones;

use layout::Layout;

/// What the balancer may ask of a node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// Serves, and takes new replicas.
    Up,
    /// Serves, but takes no new replica.
    Full,
    /// Is unreachable, and may come back.
    Down,
    /// Has been down for too long, so its replicas are replaced.
    Dead,
    /// Is being removed, so it is drained.
    Leaving { is_up: bool },
}

impl Standing {
    fn is_up(self) -> bool {
        matches!(self, Self::Up | Self::Full | Self::Leaving { is_up: true })
    }

    /// Whether the node is to go on holding replicas.
    fn stays(self) -> bool {
        matches!(self, Self::Up | Self::Full | Self::Down)
    }
}

/// A member of the cluster.
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub id: u64,
    /// If empty, the node is a zone of its own.
    pub zone: String,
    pub standing: Standing,
}

/// A shard, as last reported.
#[derive(Clone, Debug, PartialEq)]
pub struct Shard {
    pub id: u64,
    pub namespace: u64,
    /// The size of one replica.
    pub bytes: u64,
    /// A voter that is not among the nodes counts as dead.
    pub voters: Vec<u64>,
    pub leader: Option<u64>,
}

/// A change for a shard's leader to carry out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    /// Adds a voter, removes one, or replaces one with another.
    Move { shard: u64, add: Option<u64>, remove: Option<u64> },
    /// Hands the lead to another voter.
    Lead { shard: u64, to: u64 },
}

impl Order {
    /// The shard that this order changes.
    pub fn shard(&self) -> u64 {
        match *self {
            Self::Move { shard, .. } | Self::Lead { shard, .. } => shard,
        }
    }
}

/// Returns the orders to start now. The same arguments give the same orders.
///
/// `under_way` are earlier orders that have not finished. The shard of each may show any stage of
/// it. Once an order has left that list, its shard must show the outcome.
pub fn plan(nodes: &[Node], shards: &[Shard], replicas: usize, under_way: &[Order]) -> Vec<Order> {
    let mut layout = Layout::new(nodes, shards, replicas.max(1), under_way);
    // Moves for balance would take the slots, and the room, that a waiting repair needs.
    if repair::plan(&mut layout) == Backlog::Empty {
        load::plan(&mut layout);
    }
    leaders::plan(&mut layout);
    layout.orders
}

/// Whether a step has more to do once the moves under way have finished.
#[derive(Clone, Copy, PartialEq)]
enum Backlog {
    Empty,
    Waiting,
}
