//! Evens out the nodes' replica counts and bytes.
//!
//! Counts do not wobble, so they drive most moves, and each such move picks the shard whose size
//! evens out the bytes too. Bytes drive a move only when they are far from even.
//!
//! This ends. A move for bytes lowers the sum of [`strain`] over the nodes. A move for counts does
//! not raise that sum, and lowers the sum of the squares of the nodes' excess replicas.

use super::layout::Layout;
use super::{Backlog, Standing, zones};

/// Counts are even when they differ by less than this fraction, so that few splits cause a move.
const COUNT_TOLERANCE: f64 = 0.03;
/// Moves for bytes start when a node is this fraction from its share.
const BYTES_START: f64 = 0.10;
/// Once replicas are moving, they go on until every node is this close.
const BYTES_STOP: f64 = 0.05;
/// A move for bytes must narrow a gap by this fraction of a share more than would break even, so
/// that a wobble in the sizes cannot make the move back look good.
const BYTES_MARGIN: f64 = 0.04;
/// How much worse than the best shard another may fit, to be moved while the best has no slot.
const COST_SLACK: f64 = 0.25;

#[derive(Clone, Copy)]
enum Measure {
    Replicas,
    Bytes,
}

pub fn plan(layout: &mut Layout) {
    if even_out(layout, Measure::Replicas) == Backlog::Empty {
        even_out(layout, Measure::Bytes);
    }
}

impl Measure {
    fn excess(self, layout: &Layout, node: usize) -> f64 {
        match self {
            Self::Replicas => layout.excess_replicas(node),
            Self::Bytes => layout.excess_bytes(node),
        }
    }

    fn calls_for_move(self, layout: &Layout, from: usize, to: usize) -> bool {
        let gap = self.excess(layout, from) - self.excess(layout, to);
        match self {
            // A move narrows the gap by two, so a gap of one would only change sides.
            Self::Replicas => gap > (COUNT_TOLERANCE * layout.fair_replicas(to)).max(1.5),
            Self::Bytes => {
                let limit = if layout.moves == 0 { BYTES_START } else { BYTES_STOP };
                gap > BYTES_MARGIN * layout.fair_bytes(to)
                    && (layout.excess_bytes(from) > limit * layout.fair_bytes(from)
                        || -layout.excess_bytes(to) > limit * layout.fair_bytes(to))
            }
        }
    }

    /// The size of shard that would even out the two nodes best.
    fn ideal_size(self, layout: &Layout, from: usize, to: usize) -> f64 {
        let moves = match self {
            Self::Replicas => layout.excess_replicas(from) - layout.excess_replicas(to),
            Self::Bytes => 2.0,
        };
        ((layout.excess_bytes(from) - layout.excess_bytes(to)) / moves).max(0.0)
    }

    fn is_improved(self, layout: &Layout, from: usize, to: usize, size: f64) -> bool {
        let before = strain(layout, from, 0.0) + strain(layout, to, 0.0);
        let after = strain(layout, from, -size) + strain(layout, to, size);
        match self {
            Self::Replicas => after <= before,
            Self::Bytes => {
                let gap = layout.excess_bytes(from) - layout.excess_bytes(to);
                let margin = (BYTES_MARGIN * layout.fair_bytes(to)).max(size / 4.0);
                // A node with one huge shard would otherwise lose all of its tiny ones for nothing.
                let node = &layout.nodes[from];
                let matters = 4.0 * size * f64::from(node.counts.replicas) >= node.bytes;
                after < before && gap > size + margin && matters
            }
        }
    }
}

/// How far from even the node's bytes would be after a `change`. Zero if they are close.
fn strain(layout: &Layout, node: usize, change: f64) -> f64 {
    let distance = (layout.excess_bytes(node) + change).abs();
    (distance - BYTES_STOP * layout.fair_bytes(node)).max(0.0).powi(2)
}

/// Moves replicas only from nodes above the mean to nodes below it, so that none has to pass on
/// what it was given.
fn even_out(layout: &mut Layout, measure: Measure) -> Backlog {
    let mut receivers = layout.open_zones.concat();
    if receivers.is_empty() {
        return Backlog::Empty;
    }
    // Not zero if nodes that are full or down hold more or less than their shares.
    let sum: f64 = receivers.iter().map(|&n| measure.excess(layout, n)).sum();
    let mean = sum / receivers.len() as f64;
    let is_source = |&n: &usize| matches!(layout.nodes[n].standing, Standing::Up | Standing::Full);
    let mut sources: Vec<_> = (0..layout.nodes.len()).filter(is_source).collect();
    let mut held = None;
    let mut backlog = Backlog::Empty;
    loop {
        // The margin keeps rounding from putting a node that is at the mean on either side.
        let excess = |node: usize| measure.excess(layout, node) - mean;
        sources.retain(|&n| excess(n) > 1e-3 || layout.nodes[n].standing == Standing::Full);
        sources.sort_by(|&a, &b| excess(b).total_cmp(&excess(a)));
        receivers.retain(|&n| excess(n) < 1e-3);
        receivers.sort_by(|&a, &b| excess(b).total_cmp(&excess(a)));
        let Some(&to) = receivers.last() else { return backlog };

        let is_full = |node: usize| layout.nodes[node].standing == Standing::Full;
        let mut found = None;
        for &from in &sources {
            if !measure.calls_for_move(layout, from, to) || (excess(to) > -1e-3 && !is_full(from)) {
                continue;
            }
            if !layout.can_receive(to) {
                backlog = Backlog::Waiting;
                break;
            }
            let held = held.get_or_insert_with(|| movable_by_node(layout));
            match choose(layout, measure, &held[from], from, to) {
                Ok(shard) => {
                    found = Some((shard, from));
                    break;
                }
                Err(Backlog::Waiting) => backlog = Backlog::Waiting,
                Err(Backlog::Empty) => {}
            }
        }
        match found {
            Some((shard, from)) => layout.order_move(shard, Some(to), Some(from)),
            None => _ = receivers.pop(),
        }
    }
}

fn movable_by_node(layout: &Layout) -> Vec<Vec<usize>> {
    let mut held = vec![Vec::new(); layout.nodes.len()];
    for (shard, state) in layout.shards.iter().enumerate().filter(|(_, s)| s.is_movable()) {
        state.voters.iter().for_each(|&node| held[node].push(shard));
    }
    held
}

/// The best of `shards` to move. Failing that, says whether one only lacks a slot.
fn choose(
    layout: &Layout,
    measure: Measure,
    shards: &[usize],
    from: usize,
    to: usize,
) -> Result<usize, Backlog> {
    let ideal = measure.ideal_size(layout, from, to);
    let cost = |shard: usize| {
        let state = &layout.shards[shard];
        let misfit = (state.bytes - ideal).abs() / layout.mean_bytes().max(ideal).max(state.bytes);
        // Moving the leader's own replica costs a change of leader too.
        let disruption = if state.leader == Some(from) { 0.05 } else { 0.0 };
        misfit + disruption - namespace_gain(layout, shard, from, to)
    };
    let useful = shards.iter().copied().filter(|&shard| {
        let state = &layout.shards[shard];
        state.takes_order
            && measure.is_improved(layout, from, to, state.bytes)
            && zones::allows(layout, shard, from, to)
    });
    let costs: Vec<_> = useful.map(|shard| (cost(shard), shard)).collect();
    let least = costs.iter().map(|&(cost, _)| cost).reduce(f64::min).ok_or(Backlog::Empty)?;
    let ready = costs.iter().filter(|&&(cost, s)| cost <= least + COST_SLACK && layout.can_send(s));
    ready.min_by(|a, b| a.0.total_cmp(&b.0)).map(|&(_, shard)| shard).ok_or(Backlog::Waiting)
}

/// How much better the move would spread the shard's namespace, relative to that namespace's size.
fn namespace_gain(layout: &Layout, shard: usize, from: usize, to: usize) -> f64 {
    let fair = |node| layout.fair_of_namespace(shard, node);
    let excess = |node| f64::from(layout.of_namespace(shard, node).replicas) - fair(node);
    (excess(from) - excess(to) - 1.0) / (fair(to) + 1.0)
}
