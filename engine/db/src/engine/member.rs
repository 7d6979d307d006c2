//! What makes a directory a member of a cluster.
//!
//! A member has the cluster's column family, and a file beside it that backups leave out. So a family
//! without the file is that of a copy, or of a start that was cut short, and is dropped.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use tierkv_fs::Fs;

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::placement::ValuePlacement;
use crate::engine::Engine;
use crate::engine::backup::destination::GATHERED_FILE;
use crate::parts::catalog::{CLUSTER_FAMILY, Family, FamilyName};
use crate::parts::files;
use crate::parts::position::{POSITION_KEY, Position};
use crate::parts::sequence;
use crate::parts::text_format::TextFormat;

const MEMBER_FILE: &str = "MEMBER";
const DRAFT_FILE: &str = "MEMBER.new";
const FORMAT: TextFormat = TextFormat {
    heading: "tierkv member ",
    version: 1,
    advice: "Remove the node from its cluster, and have it join again with an empty directory",
};

pub(crate) fn is_member(fs: &Fs, dir: &Path) -> Result<bool> {
    let path = dir.join(MEMBER_FILE);
    if !fs.exists(&path)? {
        return Ok(false);
    }
    let read = FORMAT.read(&files::read_text(fs, &path)?, |_| Some(true));
    read.map_err(|error| error.context(format_args!("{path:?}")))
}

pub(crate) fn refusal(dir: &Path) -> Error {
    let message = format!(
        "{dir:?} is a member of a cluster, whose replicas would differ if it were used alone. Serve \
         it with --peer-listen, or restore a backup of it"
    );
    Error::new(ErrorKind::Incompatible, message)
}

impl Engine {
    /// The last step of opening.
    pub fn take_up_membership(&self, is_member: bool) -> Result<()> {
        let family = self.catalog.read().of_cluster().cloned();
        let stored = match &family {
            Some(family) => family.column.get(POSITION_KEY, None)?.map(|it| Position::decode(&it)),
            None => None,
        };
        let stored = stored.transpose()?;
        if let Some(family) = family.filter(|_| !is_member) {
            // The copy's own numbers go on above the cluster's.
            let mut writer = self.combiner.turn();
            self.skip_old_numbers(&mut writer)?;
            if let Some(stored) = stored.filter(|it| it.sequence > self.rocks.sequence()) {
                self.rocks.skip_to(
                    sequence::target(stored.sequence, SystemTime::now()),
                    &mut writer.batch,
                );
            }
            drop(writer);
            // Only a copy has the mark. A start that was cut short still has all of its own keys.
            if self.fs.exists(self.dir.join(GATHERED_FILE))? {
                self.take_in_gathered(&family)?;
            }
            self.remove_family(family)?;
            self.feed.restart(&Error::closed(), self.rocks.sequence());
        }
        if is_member || self.fs.exists(self.dir.join(GATHERED_FILE))? {
            self.discard_gathered()?;
        }
        if self.positions.is_some() {
            self.restart_at(stored.filter(|_| is_member).unwrap_or_else(|| Position {
                sequence: self.rocks.sequence(),
                time: self.clock.now(),
                offset: self.clock.offset(),
            }));
        }
        Ok(())
    }

    /// Makes a replica go on from `position`, with no memory of the writes that led there.
    pub fn restart_at(&self, position: Position) {
        let reason = Error::new(ErrorKind::Closed, "the replica's data has been replaced");
        self.feed.restart(&reason, position.sequence);
        self.recent_writes.forget(self.rocks.sequence());
        self.move_to(position);
    }

    pub fn move_to(&self, position: Position) {
        self.positions.iter().for_each(|positions| positions.set(position));
        self.clock.lead(position.time, position.offset);
    }

    /// Creates it if need be.
    pub fn cluster_family(&self) -> Result<Arc<Family>> {
        let known = self.catalog.read().of_cluster().cloned();
        known.map_or_else(
            || self.create_family(FamilyName::parse(CLUSTER_FAMILY)?, Some(ValuePlacement::Inline)),
            Ok,
        )
    }

    pub fn mark_as_member(&self) -> Result<()> {
        let path = self.dir.join(MEMBER_FILE);
        files::replace(&self.fs, &self.dir, DRAFT_FILE, &path, &FORMAT.seal(""))
    }

    /// Whether a watch may start after `after`, as far as the numbers go.
    pub fn check_known(&self, after: u64) -> Result<()> {
        match self.positions {
            Some(_) => sequence::check_reached(after, self.sequence()),
            None => self.numbering.check_known(after, self.rocks.sequence()),
        }
    }
}
