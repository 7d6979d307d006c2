//! Reading a shard.

use tierkv::replica::Slice;
use tierkv::{KeyRange, Reader, Snapshot};
use tonic::Status;

use super::{Group, Lead};
use crate::base::extent::{Spot, covers};
use crate::base::status::not_leader;
use crate::base::{hooks, pb};

/// A shard as it was at one moment. It stays good when the shard splits or moves away.
pub struct View {
    /// Only keys in `range` may be read.
    pub reader: Reader,
    /// The shard's keys at that moment.
    pub range: KeyRange,
    /// Where a watch goes on from it.
    pub bookmark: pb::Bookmark,
}

impl Group {
    /// Unless it `may_be_stale`, it has every write that was answered before this call. If the shard
    /// lacks `spot`, the answer is that of a node that does not lead.
    pub async fn view(&self, spot: Spot<'_>, may_be_stale: bool) -> Result<View, Status> {
        if let (Spot::At(key), Lead::Me) = (spot, self.lead()) {
            self.figures.traffic.note(key);
        }
        let ((reader, sequence), range, progress) =
            self.take(spot, may_be_stale, Slice::reader).await?;
        let index = progress.applied.map_or(0, |id| id.index);
        Ok(View {
            reader,
            range,
            bookmark: pb::Bookmark {
                group: self.id(),
                index,
                commands: progress.commands,
                sequence,
            },
        })
    }

    /// On the leader: a view of the prefix of `key` that a transaction can be checked against.
    pub async fn snapshot(&self, key: &[u8]) -> Result<Snapshot, Status> {
        self.refresh_time().await;
        let (snapshot, ..) = self.take(Spot::At(key), false, Slice::snapshot).await?;
        (self.lead() == Lead::Me).then_some(snapshot).ok_or_else(not_leader)
    }

    /// `keys` as part of this shard, if it has them all.
    pub(super) fn extent_of(&self, keys: &KeyRange) -> Option<pb::Extent> {
        let state = self.shared.state.borrow();
        let own = state.makeup.extent.as_ref()?;
        (covers(&own.range(), keys) || hooks::is_sabotaged("skip-epoch-check"))
            .then(|| pb::Extent::new(own.space, keys))
    }

    /// The progress is from just before the view was taken.
    async fn take<T>(
        &self,
        spot: Spot<'_>,
        may_be_stale: bool,
        take: impl Fn(&Slice) -> T,
    ) -> Result<(T, KeyRange, pb::Progress), Status> {
        let _reading = if may_be_stale { self.reading()? } else { self.barrier().await? };
        let slice = self.shared.slice().ok_or_else(not_leader)?;
        loop {
            let before = self.shared.state.borrow().clone();
            let taken = take(slice);
            // After a split, the child's keys are in other hands.
            if before.makeup.epoch == self.shared.state.borrow().makeup.epoch {
                let range = before.makeup.extent.as_ref().map(pb::Extent::range);
                let range =
                    range.filter(|it| spot.is_in(it) || hooks::is_sabotaged("skip-epoch-check"));
                return Ok((taken, range.ok_or_else(not_leader)?, before.progress));
            }
        }
    }
}
