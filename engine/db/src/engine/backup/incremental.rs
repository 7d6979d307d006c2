//! Backups that share their unchanged tables and blob files, as hard links.
//!
//! Each is a whole RocksDB directory, and the file system counts who uses a file. RocksDB's
//! BackupEngine has a layout of its own, which only it can open or restore.

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use tierkv_fs::Fs;

use super::copier::{Counter, Observer, Progress, copy_one, new_checksum};
use super::destination::{self, CURRENT};
use super::folder::Folder;
use super::gathered::Gathering;
use super::inventory::{Inventory, Item};
use crate::base::error::Result;
use crate::parts::files;
use crate::rocks::LiveFile;

/// Makes the backup `to` of the database in `from`, whose files are `live`.
pub(super) fn back_up(
    fs: &Fs,
    from: &Path,
    to: &Path,
    live: &[LiveFile],
    gathering: &mut Gathering,
    observer: Observer,
) -> Result<Progress> {
    let folder = Folder { fs: fs.clone(), path: destination::parent(to).to_owned() };
    let (earlier, last_suspect) = (folder.incremental()?, folder.last_suspect()?);
    let mut identity = new_checksum();
    identity.update(files::read_text(fs, &from.join("IDENTITY"))?.as_bytes());
    let mut inventory = Inventory {
        number: earlier.last().map_or(0, |last| last.number).max(last_suspect).saturating_add(1),
        taken_at: nanoseconds(SystemTime::now()) / 1_000_000,
        source: identity.finalize(),
        ..Inventory::default()
    };
    let base = earlier.iter().rfind(|it| it.source == inventory.source && it.number > last_suspect);
    let base = base.map(|it| folder.path.join(&it.name));
    let base = base.and_then(|dir| Some((Inventory::read(fs, &dir).ok()?, dir)));

    destination::fill(fs, to, false, |dir| {
        let mut new = Vec::new();
        for file in live {
            let is_immutable = [".sst", ".ldb", ".blob"].iter().any(|it| file.name.ends_with(it));
            let written_at = match is_immutable {
                true => nanoseconds(fs.metadata(from.join(&file.name))?.modified),
                false => 0,
            };
            let base = base.as_ref().filter(|_| is_immutable);
            match base.and_then(|base| share(fs, base, dir, file, written_at)) {
                Some(item) => _ = inventory.files.insert(file.name.clone(), item),
                None => new.push((file, written_at)),
            }
        }
        // CURRENT goes last, since writing the marker anew may end the lock on it.
        new.sort_by_key(|(file, _)| file.name == CURRENT);
        let mut counter = Counter::new(new.iter().map(|(file, _)| file.size).sum(), observer);
        gathering.copy_each(&mut counter, |file, counter| {
            let checksum = copy_one(fs, (from, dir), file, counter)?;
            inventory
                .files
                .insert(file.name.clone(), Item { size: file.size, written_at: 0, checksum });
            Ok(())
        })?;
        for (file, written_at) in new {
            let checksum = copy_one(fs, (from, dir), file, &mut counter)?;
            inventory
                .files
                .insert(file.name.clone(), Item { size: file.size, written_at, checksum });
        }
        inventory.write(fs, dir).map(|()| counter.progress)
    })
}

/// Links the base's copy of `file` into `dir`, if it has one. Any failure just means a new copy.
fn share(
    fs: &Fs,
    (inventory, base): &(Inventory, PathBuf),
    dir: &Path,
    file: &LiveFile,
    written_at: u64,
) -> Option<Item> {
    let item = inventory
        .files
        .get(&file.name)
        .filter(|it| (it.size, it.written_at) == (file.size, written_at))?;
    let path = base.join(&file.name);
    (fs.metadata(&path).ok()?.len == file.size).then_some(())?;
    fs.link(&path, dir.join(&file.name)).ok().map(|()| *item)
}

fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}
