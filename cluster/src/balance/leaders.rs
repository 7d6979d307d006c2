//! Takes the lead from nodes that leave, and evens it out among the rest.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};

use super::Standing;
use super::layout::Layout;

pub fn plan(layout: &mut Layout) {
    drain(layout);
    even_out(layout);
    if layout.moves == 0 && layout.handovers == 0 {
        spread_namespaces(layout);
    }
}

fn leads(layout: &Layout, node: usize) -> i32 {
    layout.nodes[node].counts.leads
}

/// Positive if the handover would spread the leaders of the shard's namespace better.
fn namespace_gain(layout: &Layout, shard: usize, from: usize, to: usize) -> i32 {
    layout.of_namespace(shard, from).leads - layout.of_namespace(shard, to).leads - 1
}

/// The voters that may be given the lead for balance. A full node may be unable to write.
fn successors(layout: &Layout, shard: usize) -> impl Iterator<Item = usize> {
    let state = &layout.shards[shard];
    state.voters.iter().copied().filter(move |&n| {
        state.is_movable() && state.leader != Some(n) && layout.nodes[n].standing == Standing::Up
    })
}

fn drain(layout: &mut Layout) {
    for shard in 0..layout.shards.len() {
        let state = &layout.shards[shard];
        let standing = |node: usize| layout.nodes[node].standing;
        let Some(from) = state.leader.filter(|&n| !standing(n).stays()) else { continue };
        if !state.takes_order || layout.handover_slots(from) == 0 {
            continue;
        }
        let voters = state.voters.iter().copied();
        let best = voters
            .filter(|&n| standing(n).stays() && standing(n).is_up())
            .min_by_key(|&n| (standing(n) == Standing::Full, leads(layout, n)));
        if let Some(to) = best.filter(|&n| layout.handover_slots(n) > 0) {
            layout.order_lead(shard, to);
        }
    }
}

fn even_out(layout: &mut Layout) {
    let open = layout.open_zones.concat();
    let Some(least) = open.iter().map(|&n| leads(layout, n)).min() else { return };
    let mut sources: Vec<_> = (0..layout.nodes.len()).collect();
    sources.retain(|&n| leads(layout, n) >= least + 2);
    if sources.is_empty() {
        return;
    }
    let mut led = vec![Vec::new(); layout.nodes.len()];
    for (shard, state) in layout.shards.iter().enumerate() {
        state.leader.inspect(|&node| led[node].push(shard));
    }
    // Sources go from the busiest down, so nodes that were no use to one are no use to the next.
    let mut exhausted = vec![false; layout.nodes.len()];
    while let Some(&from) = sources.iter().max_by_key(|&&n| leads(layout, n)) {
        if layout.handover_slots(from) == 0 {
            // The nodes below it would only shuffle leads that they must shuffle again.
            let busiest = leads(layout, from);
            sources.retain(|&n| n != from && 2 * leads(layout, n) >= busiest + least);
        } else if let Some(chain) = find_chain(layout, &led, from, &mut exhausted) {
            chain.into_iter().for_each(|(shard, to)| layout.order_lead(shard, to));
        } else {
            sources.retain(|&n| n != from);
        }
    }
}

/// The shortest chain of handovers from `start` to a node that leads at least two shards fewer.
///
/// Each is a shard and its new leader. The nodes in between gain one lead and lose one.
fn find_chain(
    layout: &Layout,
    led: &[Vec<usize>],
    start: usize,
    exhausted: &mut Vec<bool>,
) -> Option<Vec<(usize, usize)>> {
    if exhausted[start] {
        return None;
    }
    let mut seen = exhausted.clone();
    seen[start] = true;
    // For each node that was reached, the node before it and the shard between them.
    let mut links: Vec<Option<(usize, usize)>> = vec![None; seen.len()];
    let mut queue = VecDeque::from([start]);
    while let Some(from) = queue.pop_front() {
        let mut reached = Vec::new();
        for &shard in &led[from] {
            for to in successors(layout, shard).filter(|&n| !seen[n]) {
                let gain = |shard| namespace_gain(layout, shard, from, to);
                match links[to] {
                    None if layout.handover_slots(to) == 0 => continue,
                    None => reached.push(to),
                    Some((_, other)) if gain(other) >= gain(shard) => continue,
                    Some(_) => {}
                }
                links[to] = Some((from, shard));
            }
        }
        let idlest = reached.iter().copied().min_by_key(|&n| leads(layout, n));
        if let Some(mut to) = idlest.filter(|&n| leads(layout, n) + 2 <= leads(layout, start)) {
            let mut chain = Vec::new();
            while let Some((from, shard)) = links[to] {
                chain.push((shard, to));
                to = from;
            }
            return Some(chain);
        }
        reached.iter().for_each(|&node| seen[node] = true);
        queue.extend(reached.into_iter().filter(|&n| layout.handover_slots(n) >= 2));
    }
    *exhausted = seen;
    None
}

/// Trades leads between pairs of nodes to spread each namespace, leaving the totals as even.
fn spread_namespaces(layout: &mut Layout) {
    let handovers = || {
        let layout = &*layout;
        let led = layout.shards.iter().enumerate().filter_map(|(i, s)| Some((i, s.leader?)));
        led.flat_map(move |(shard, from)| {
            successors(layout, shard)
                .map(move |to| (namespace_gain(layout, shard, from, to), shard, from, to))
        })
    };
    let mut wanted: Vec<_> = handovers().filter(|&(gain, ..)| gain > 0).collect();
    if wanted.is_empty() {
        return;
    }
    wanted.sort_by_key(|&(gain, ..)| Reverse(gain));
    // For each wanted handover, the best shard to give in return.
    let mut returns: HashMap<_, _> = wanted.iter().map(|&(.., a, b)| ((b, a), None)).collect();
    for (gain, shard, from, to) in handovers() {
        if let Some(best) = returns.get_mut(&(from, to)) {
            *best = Some((gain, shard)).max(*best);
        }
    }

    for (_, shard, from, to) in wanted {
        let gain = namespace_gain(layout, shard, from, to);
        let slots = layout.handover_slots(from).min(layout.handover_slots(to));
        if gain <= 0 || slots < 2 || !layout.shards[shard].takes_order {
            continue;
        }
        if leads(layout, from) > leads(layout, to) {
            layout.order_lead(shard, to);
        } else if let Some((_, back)) = returns[&(to, from)]
            && layout.shards[back].takes_order
            && gain + namespace_gain(layout, back, to, from) > 0
        {
            layout.order_lead(shard, to);
            layout.order_lead(back, from);
        }
    }
}
