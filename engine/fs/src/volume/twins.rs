//! Whether a striped file has a second name in the same directory, which then needs its parts.
//!
//! Only a look at every name can tell. A checkpoint gives each table a second link, so the answers
//! of one look are kept. Each holds until its file gains or loses a link anywhere.

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};

use crate::error::{Context, Result, optional};
use crate::io::{Disk, Stat};

/// The answers are kept for so many directories.
const DIRECTORIES: usize = 4;

struct Linked {
    names_here: u32,
    /// The count of links and the time of the last change.
    state: (u64, u64),
}

/// The files with several links, by file system and inode.
type Census = HashMap<(u64, u64), Linked>;

#[derive(Default)]
pub(crate) struct Twins(VecDeque<(PathBuf, Census)>);

impl Twins {
    /// Whether `dir` still has a name for a file that has just lost one there. `before` is how the
    /// file looked until then.
    pub fn remain(&mut self, disk: &dyn Disk, dir: &Path, before: &Stat) -> Result<bool> {
        if before.links <= 1 {
            return Ok(false);
        }
        let file = before.key();
        let known = self.0.iter_mut().find(|it| it.0 == dir).and_then(|it| it.1.remove(&file));
        if known.is_some_and(|it| it.names_here == 1 && it.state == (before.links, before.changed))
        {
            return Ok(false);
        }
        let (mut census, mut is_named) = (Census::new(), false);
        for path in disk.list(dir).context(dir, "list")?.into_iter().map(|name| dir.join(name)) {
            let Some(stat) = optional(disk.stat(&path).context(&path, "inspect"))? else {
                continue;
            };
            is_named |= stat.key() == file;
            if stat.links > 1 {
                let first = Linked { names_here: 0, state: (stat.links, stat.changed) };
                census.entry(stat.key()).or_insert(first).names_here += 1;
            }
        }
        self.0.retain(|it| it.0 != dir);
        self.0.truncate(DIRECTORIES - 1);
        self.0.push_front((dir.to_owned(), census));
        Ok(is_named)
    }

    /// Called before the file gets a new name, since the clock may be too coarse to show that.
    pub fn forget(&mut self, file: &Stat) {
        self.0.iter_mut().for_each(|(_, census)| _ = census.remove(&file.key()));
    }
}
