//! The leader's step from work that is no write to what a command changes. Nothing else is in flight.

use openraft::async_runtime::watch::WatchReceiver;
use tierkv::replica::{Description, Planner};
use tonic::Status;

use super::{Change, Group, Work};
use crate::base::pb::{self, command};
use crate::base::status::not_leader;
use crate::store::FIRST_EPOCH;

impl Group {
    /// The inner error is the one that a single database would give.
    pub(super) fn change_for(
        &self,
        work: Work,
        planner: &mut Planner,
        time: u64,
    ) -> Result<tierkv::Result<Option<command::Change>>, Status> {
        Ok(Ok(Some(match work {
            Work::Change(Change::Create(name, ..))
                if self.shared.state.borrow().is_dropping(&name) =>
            {
                return Err(not_leader());
            }
            Work::Change(change) => return Ok(self.check(change, planner, time).map(Some)),
            Work::Roster(edit) => {
                let mut roster = self.shared.state.borrow().roster().cloned().unwrap_or_default();
                edit(&mut roster)?;
                command::Change::Roster(roster)
            }
            Work::Mark => command::Change::Mark(true),
            Work::Report(report) => command::Change::Report(report),
            Work::Measured(size) => command::Change::Measured(size),
            Work::Split(key) if self.range().is_some_and(|it| it.start() == key) => {
                return Ok(Ok(None));
            }
            Work::Split(key) if self.is_steady() => {
                command::Change::Split(pb::Split { key, child: new_group() })
            }
            Work::Split(_) => return Err(not_leader()),
            Work::Write(_) | Work::Settle | Work::Tick | Work::Transfer(_) => return Ok(Ok(None)),
        })))
    }

    /// Whether no change of members is under way.
    pub(crate) fn is_steady(&self) -> bool {
        let newest = self.raft.server_metrics().borrow_watched().membership_config.clone();
        *newest == self.shared.state.borrow().membership()
            && newest.get_joint_config().len() == 1
            && newest.membership().learner_ids().next().is_none()
    }

    fn check(
        &self,
        change: Change,
        planner: &mut Planner,
        time: u64,
    ) -> tierkv::Result<command::Change> {
        let replica = &self.shared.replica;
        let description = match change {
            Change::Create(name, ttl, sharding) => {
                replica.check_may_create(&name)?;
                let description = Description { name, ttl, values: None, sharding };
                if sharding.is_some() {
                    let origin = pb::Position { time_ms: time, ..replica.position().into() };
                    let (id, space) = new_space(&description.name, origin, self.voters());
                    let namespace = Some((&description).into());
                    return Ok(command::Change::Found(pb::Founding {
                        namespace,
                        id,
                        space: Some(space),
                    }));
                }
                description
            }
            Change::Place(name, values) => {
                let it = replica.db().namespace(&name)?;
                replica.check_may_place()?;
                Description {
                    name: it.name().into(),
                    ttl: it.has_ttl(),
                    values: Some(values),
                    sharding: it.sharding(),
                }
            }
            Change::Drop(name) => {
                planner.plan_drop(&name)?;
                return Ok(command::Change::Drop(name));
            }
        };
        Ok(command::Change::Establish((&description).into()))
    }
}

/// A sharded namespace of one shard, with its number.
pub fn new_space(name: &str, origin: pb::Position, voters: Vec<u64>) -> (u64, pb::Space) {
    let group = new_group();
    let extent = Some(pb::Extent { space: group, ..Default::default() });
    let shard = pb::Shard { group, extent, epoch: FIRST_EPOCH, voters, learners: Vec::new() };
    (group, pb::Space { name: name.into(), origin: Some(origin), shards: [(group, shard)].into() })
}

/// Random, so that a split needs nothing of the root group.
fn new_group() -> u64 {
    fastrand::u64(1..u64::MAX)
}
