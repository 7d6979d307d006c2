//! Where the shards are, as far as this node knows. It is only a hint: each shard checks its own range.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use tierkv_proto::v1;

use super::Shards;
use crate::base::extent::{Spot, node_of, tile};
use crate::base::pb;
use crate::group::{Group, Lead};

#[derive(Default, PartialEq)]
pub struct Directory {
    /// By group.
    pub places: BTreeMap<u64, Place>,
    /// The groups of each namespace, by their first key, which never changes.
    starts: BTreeMap<u64, BTreeMap<Bytes, u64>>,
}

#[derive(Clone, Default, PartialEq)]
pub struct Place {
    pub shard: pb::Shard,
    /// The term, and the node that says it leads in that.
    pub leader: Option<(u64, u64)>,
    pub bytes: u64,
    pub calls_per_second: u64,
}

/// The way to one shard.
pub struct Route {
    /// Its number.
    pub group: u64,
    /// The node that leads it.
    pub leader: Option<u64>,
    /// This node's replica, if that is a voter with data.
    pub local: Option<Arc<Group>>,
}

impl Directory {
    pub fn shards_of(&self, space: u64) -> impl Iterator<Item = &Place> {
        self.starts
            .get(&space)
            .into_iter()
            .flat_map(BTreeMap::values)
            .map(|group| &self.places[group])
    }

    fn note(&mut self, shard: &pb::Shard) -> Option<&mut Place> {
        let extent = shard.extent.as_ref()?;
        self.starts.get_mut(&extent.space)?.insert(extent.start.clone(), shard.group);
        let place = self.places.entry(shard.group).or_default();
        if place.shard.epoch < shard.epoch {
            place.shard.clone_from(shard);
        }
        Some(place)
    }
}

impl Shards {
    /// To the shard of namespace number `space` that is thought to have `spot`.
    pub fn route(&self, space: u64, spot: Spot) -> Option<Route> {
        let bound = match spot {
            Spot::At(key) => Bound::Included(key),
            Spot::Before(key) => key.map_or(Bound::Unbounded, Bound::Excluded),
        };
        let group = *self
            .directory
            .borrow()
            .starts
            .get(&space)?
            .range::<[u8], _>((Bound::Unbounded, bound))
            .next_back()?
            .1;
        self.route_to(group)
    }

    pub(super) fn route_to(&self, group: u64) -> Option<Route> {
        let (directory, local) = (self.directory(), self.group(group).ok());
        let place = directory.places.get(&group)?;
        let local = local.filter(|it| {
            place.shard.voters.contains(&it.me) && it.shared.state.borrow().index() > 0
        });
        let leader = match local.as_ref().map(|it| it.lead()) {
            Some(Lead::Me) => Some(self.peers.me),
            Some(Lead::Other(node)) => Some(node),
            _ => place.leader.map(|it| it.1).filter(|&node| node != self.peers.me),
        };
        Some(Route { group, leader, local })
    }

    /// The shards of one namespace, or of all.
    pub fn list(&self, name: Option<&str>) -> Vec<v1::Shard> {
        let (directory, makeup) =
            (self.directory(), self.root.shared.state.borrow().makeup.clone());
        let mut spaces: Vec<_> =
            makeup.spaces.iter().filter(|it| name.is_none_or(|name| it.1.name == name)).collect();
        spaces.sort_by_key(|it| &it.1.name);
        let of_space = |(&id, space): (&u64, &pb::Space)| {
            let mut shards: Vec<_> =
                directory.shards_of(id).map(|it| self.describe(&space.name, &it.shard)).collect();
            // News of a split may have come from only one of its halves.
            for at in 1..shards.len() {
                shards[at - 1].end = shards[at].start.clone();
            }
            shards.last_mut().into_iter().for_each(|last| last.end.clear());
            shards
        };
        spaces.into_iter().flat_map(of_space).collect()
    }

    pub(crate) fn describe(&self, namespace: &str, shard: &pb::Shard) -> v1::Shard {
        let pb::Extent { start, end, .. } = shard.extent.clone().unwrap_or_default();
        let directory = self.directory();
        let place = directory.places.get(&shard.group);
        let leader = place.and_then(|it| it.leader).map_or(0, |it| it.1);
        let own = (leader == self.peers.me).then(|| self.peers.addresses.client.clone());
        let leader_address = own
            .or_else(|| self.peers.of(leader, |it| it.addresses.client.clone()))
            .unwrap_or_default();
        let bytes = place.map_or(0, |it| it.bytes);
        v1::Shard {
            namespace: namespace.into(),
            start,
            end,
            leader,
            leader_address,
            voters: shard.voting_nodes(),
            bytes,
        }
    }

    /// How many replicas of shards each node has.
    pub(crate) fn census(&self) -> BTreeMap<u64, u32> {
        let mut census = BTreeMap::new();
        for replica in self.directory().places.values().flat_map(|it| it.shard.replicas()) {
            *census.entry(node_of(replica)).or_default() += 1;
        }
        census
    }

    /// Whether some shard is on its way to a node.
    pub(crate) fn is_copying(&self) -> bool {
        self.directory()
            .places
            .values()
            .any(|it| !it.shard.learners.is_empty() && it.leader.is_some())
    }

    /// Whether the root group knows of every shard, and `node` is in none.
    pub(crate) fn is_drained(&self, node: u64) -> bool {
        let makeup = self.root.shared.state.borrow().makeup.clone();
        let is_clear = |space: &pb::Space| {
            tile(space.shards.values().filter_map(|it| it.extent.as_ref()))
                && space.shards.values().flat_map(pb::Shard::replicas).all(|it| node_of(it) != node)
        };
        makeup.spaces.values().all(is_clear) && !self.census().contains_key(&node)
    }

    /// Takes the newest word on each shard: the root group's, its leader's, or this node's own replica's.
    pub(super) fn update_directory(&self) {
        let (makeup, old) = (self.root.shared.state.borrow().makeup.clone(), self.directory());
        let starts = makeup.spaces.keys().map(|&space| (space, BTreeMap::new())).collect();
        let mut new = Directory { starts, ..Directory::default() };
        for known in old.places.values() {
            new.note(&known.shard).into_iter().for_each(|place| place.bytes = known.bytes);
        }
        makeup
            .spaces
            .values()
            .flat_map(|it| it.shards.values())
            .for_each(|shard| _ = new.note(shard));
        self.all().iter().filter_map(|group| group.shard()).for_each(|shard| _ = new.note(&shard));
        for (node, holdings) in
            self.peers.holdings().into_iter().chain([(self.peers.me, self.holdings())])
        {
            for led in holdings.led.values() {
                let place = led.shard.as_ref().and_then(|shard| new.note(shard));
                if let Some(place) = place.filter(|it| it.leader < Some((led.term, node))) {
                    (place.leader, place.bytes, place.calls_per_second) =
                        (Some((led.term, node)), led.bytes, led.calls_per_second);
                }
            }
        }
        if new != *old {
            self.directory.send_replace(new.into());
        }
    }
}
