//! Keeps this node's replicas in step with its stored seats, and tells the others which shards it leads.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use tokio::sync::MutexGuard;
use tokio::time::sleep;
use tonic::Status;

use super::Shards;
use crate::base::extent::node_of;
use crate::base::pb;
use crate::base::request::REQUEST_WINDOW;
use crate::base::status::stopped;
use crate::group::{Group, Lead};
use crate::store::{self, FIRST_EPOCH, Keys, Machine, State, off_runtime, put};

const PERIOD: Duration = Duration::from_secs(1);
/// A pass takes time for every shard, so news that comes close together shares one.
const PAUSE_FOR_EACH_SHARD: Duration = Duration::from_micros(100);

pub async fn run(shards: Arc<Shards>) {
    let (writer, mut news) = (&shards.root.shared.writer, shards.peers.news.subscribe());
    let mut problem = None;
    while !writer.is_stopping().load(SeqCst) {
        let swept =
            shards.sweep(&shards.changing.lock().await).await.map_err(|it| it.to_string()).err();
        if swept.is_some() && swept != problem {
            tracing::error!(error = swept, "cannot start or erase a replica");
        }
        problem = swept;
        *shards.failure.lock() = shards.all().iter().find_map(|it| it.failure());
        shards.update_holdings();
        shards.update_directory();
        let count = shards.directory().places.len();
        sleep(PAUSE_FOR_EACH_SHARD * count as u32).await;
        tokio::select! {
            () = writer.commons.changed.notified() => {}
            _ = news.changed() => {}
            () = sleep(PERIOD) => {}
        }
    }
}

pub async fn forget_answers(shards: Arc<Shards>) {
    // Twice more after the last shard has gone, for both generations.
    let mut due = 2;
    loop {
        sleep(REQUEST_WINDOW).await;
        due = if shards.groups.read().is_empty() { due - 1 } else { 2 }.max(-1);
        if due >= 0 {
            let _ = store::forget_old_answers(&shards.root.shared.writer).await;
        }
    }
}

impl Shards {
    /// Makes an empty replica, unless that is out of date or another one here still has some of its keys.
    pub(crate) async fn introduce(&self, seat: pb::Seat) -> Result<(), Status> {
        let changing = self.changing.lock().await;
        let (shared, extent) = (&self.root.shared, seat.extent.clone().unwrap_or_default());
        let makeup = shared.state.borrow().makeup.clone();
        // Such a replica may yet split, and so make this one with its data.
        let is_in_the_way =
            |it: &pb::Seat| it.extent.as_ref().is_some_and(|it| it.overlaps(&extent));
        if node_of(seat.replica) != self.peers.me
            || seat.is_gone(&makeup.spaces)
            || self.founded_here(seat.space(), &makeup).is_some()
            || self.seats().await.map_err(stopped)?.iter().any(is_in_the_way)
        {
            return Err(Status::unavailable("it cannot take that replica yet"));
        }
        shared.writer.write(vec![put(Keys(seat.group).seat(), &seat)]).await.map_err(stopped)?;
        self.open(&seat, &changing).await.map_err(stopped)?;
        shared.writer.commons.changed.notify_one();
        Ok(())
    }

    /// Erases the replicas that are gone, and starts those that a split or a new namespace has made.
    pub(super) async fn sweep(&self, changing: &MutexGuard<'_, ()>) -> io::Result<()> {
        let (shared, state) = (&self.root.shared, self.root.shared.state.borrow().clone());
        let mut seats = self.seats().await?;
        for &space in state.makeup.spaces.keys() {
            if let Some(first) = self.founded_here(space, &state.makeup)
                && seats.iter().all(|it| it.space() != space)
            {
                shared.writer.write(store::first_records(space, self.peers.me, &first)).await?;
                seats = self.seats().await?;
            }
        }
        shared.writer.commons.shards.store(seats.len() as u64, Relaxed);
        for seat in &seats {
            if shared.writer.is_stopping().load(SeqCst) {
                return Ok(());
            } else if seat.is_gone(&state.makeup.spaces) {
                self.erase(seat).await?;
            } else if self.group(seat.group).is_err() {
                self.open(seat, changing).await?;
            }
        }
        self.swept.store(state.index(), SeqCst);
        Ok(())
    }

    async fn seats(&self) -> io::Result<Vec<pb::Seat>> {
        let replica = self.root.shared.replica.clone();
        off_runtime(move || store::seats(&replica)).await
    }

    /// How a namespace's first shard begins, if this node is to hold it and it is not known to have changed.
    fn founded_here(&self, id: u64, root: &pb::Makeup) -> Option<State> {
        let (space, epoch) = (root.spaces.get(&id)?, FIRST_EPOCH);
        let shard = space
            .shards
            .get(&id)
            .filter(|it| it.epoch == epoch && it.voters.contains(&self.peers.me))?;
        let (first, nodes) =
            (Some(pb::LogId { term: 1, node: 0, index: epoch }), shard.voters.clone());
        let membership =
            Some(pb::Membership { voters: vec![pb::Voters { nodes: nodes.clone() }], nodes });
        let makeup = pb::Makeup {
            membership_id: first,
            membership,
            extent: shard.extent.clone(),
            epoch,
            ..Default::default()
        };
        // A database that has become a cluster has keys in it already, which are to be measured.
        let progress =
            pb::Progress { applied: first, position: space.origin, churn: 1, ..Default::default() };
        Some(State { progress, makeup: makeup.into() })
    }

    /// The replica's state machine, unless its namespace is just being dropped or replaced.
    async fn machine(&self, seat: &pb::Seat) -> io::Result<Option<Machine>> {
        let (root, seat) = (self.root.shared.clone(), seat.clone());
        off_runtime(move || {
            let name =
                || root.state.borrow().makeup.spaces.get(&seat.space()).map(|it| it.name.clone());
            let (Ok(_reading), Some(known)) = (root.reading(), name()) else { return Ok(None) };
            let (replica, keys) = (root.replica.clone(), Keys(seat.group));
            let position = State::load(&replica, keys)?.progress.position.unwrap_or_default();
            // The root's state tells of a drop before any namesake is made.
            let slice = replica.slice(&known, position.into()).ok().filter(|_| name().is_some());
            slice
                .map(|it| {
                    Machine::open(replica, keys, root.writer.clone(), Some((it, seat.replica)))
                })
                .transpose()
        })
        .await
    }

    async fn open(&self, seat: &pb::Seat, _: &MutexGuard<'_, ()>) -> io::Result<()> {
        let Some(machine) = self.machine(seat).await? else { return Ok(()) };
        let group = Group::start(machine, self.peers.clone(), self.snapshots_sent.clone()).await?;
        // Whoever leads the group that has made this one should lead it too.
        let born = group.shared.state.borrow().progress.applied.filter(|it| it.index == seat.epoch);
        if born
            .is_some_and(|it| it.node == group.me || it.node == 0 && self.root.lead() == Lead::Me)
        {
            group.spawn(group.clone().campaign());
        }
        group.stir();
        self.groups.write().insert(seat.group, group);
        Ok(())
    }

    async fn erase(&self, seat: &pb::Seat) -> io::Result<()> {
        let has_namespace =
            self.root.shared.state.borrow().makeup.spaces.contains_key(&seat.space());
        let running = self.groups.write().remove(&seat.group);
        let shared = match running {
            Some(group) => {
                group.remove().await?;
                self.snapshots_installed
                    .fetch_add(group.shared.snapshots_installed.load(Relaxed), Relaxed);
                Some(group.shared.clone())
            }
            None => match self.machine(seat).await? {
                None if has_namespace => return Ok(()),
                machine => machine.map(|it| it.0),
            },
        };
        let (root, id) = (self.root.shared.clone(), seat.group);
        off_runtime(move || {
            store::erase(&root.replica, id, shared.as_ref().and_then(|it| it.slice()))
        })
        .await?;
        self.root.shared.writer.commons.installing.lock().take_if(|group| *group == id);
        tracing::debug!(group = id, "erased a replica");
        Ok(())
    }

    pub(super) fn update_holdings(&self) {
        let (rates, mut led) = (self.rates.lock().clone(), BTreeMap::new());
        for group in self.all() {
            if let (Lead::Me, term) = group.note_lead() {
                let bytes = group.shared.state.borrow().progress.size.map_or(0, |it| it.bytes);
                let calls_per_second = rates.get(&group.id()).copied().unwrap_or(0);
                led.insert(
                    group.id(),
                    pb::Led { shard: group.shard(), term, bytes, calls_per_second },
                );
            }
        }
        let mut holdings = self.holdings.lock();
        if holdings.led != led {
            *holdings = pb::Holdings { version: holdings.version + 1, led }.into();
        }
    }
}
