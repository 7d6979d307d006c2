//! Copying a database's files, for backup and for restore.

mod copier;
pub(crate) mod destination;
mod folder;
mod gathered;
mod incremental;
mod inventory;

use std::path::Path;

pub use self::copier::Progress;
use self::copier::{Counter, copy_one};
pub(crate) use self::copier::{Observer, copy_all};
pub use self::folder::BackupInfo;
pub(crate) use self::folder::Folder;
pub use self::gathered::Gather;
use self::gathered::Gathering;
use crate::base::error::Result;
use crate::engine::Engine;
use crate::parts::clock::CLOCK_FILE;
use crate::parts::values::PLACEMENT_FILE;
use crate::rocks::LiveFile;

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Full,
    Incremental,
}

pub(crate) fn back_up(
    engine: &Engine,
    to: &Path,
    kind: Kind,
    gather: Option<Gather>,
    observer: Observer,
) -> Result<Progress> {
    let fs = &engine.fs;
    let _one_at_a_time = engine.backing_up.lock();
    destination::check(fs, to)?;
    let mut gathering = Gathering::new(engine, gather);
    engine.upkeep.save_options()?;
    engine.flush()?;
    let frozen = engine.rocks.freeze_files()?;
    let mut live = engine.way_back.adapt_backup(frozen.list()?)?;
    // Files that are made and become obsolete during the copy go as usual.
    let _pinned = engine.ledger.pin(fs, live.iter().map(|file| engine.dir.join(&file.name)));
    drop(frozen);
    gathering.check_namespaces()?;
    let mut add = |name: &str, text: String| {
        live.push(LiveFile {
            name: name.into(),
            size: text.len() as u64,
            contents: Some(text.into()),
        });
    };
    if engine.has_expiring_keys() {
        add(CLOCK_FILE, engine.clock.text());
    }
    let placements = engine.upkeep.configuration().lock().placements.clone();
    if !placements.is_empty() {
        add(PLACEMENT_FILE, placements.text());
    }
    destination::remove_abandoned_beside(fs, to);
    match kind {
        Kind::Full => destination::fill(fs, to, false, |dir| {
            let mut counter = Counter::new(live.iter().map(|it| it.size).sum(), observer);
            gathering.copy_each(&mut counter, |file, counter| {
                copy_one(fs, (&engine.dir, dir), file, counter).map(drop)
            })?;
            copier::copy_counted(fs, (&engine.dir, dir), &live, counter)
        }),
        Kind::Incremental => {
            incremental::back_up(fs, &engine.dir, to, &live, &mut gathering, observer)
        }
    }
}
