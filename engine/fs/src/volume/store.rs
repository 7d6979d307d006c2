//! Where the bytes of one cached file live: in the file itself, or in a part on each device.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::descriptor::{Descriptor, Location};
use super::device::Device;
use super::preallocation::Preallocation;
use crate::error::{Error, ErrorKind, Result};
use crate::hash::mix_all;
use crate::io::{Disk, Handle, Op, Open, Request, Upgradable, complete};
use crate::page::PAGE_BYTES;

/// Open for direct I/O.
pub(crate) struct Part {
    pub handle: Upgradable,
    pub device: Arc<Device>,
}

struct Striping {
    name: Upgradable,
    descriptor: Descriptor,
    /// The length that the descriptor on disk gives.
    recorded_len: AtomicU64,
}

/// Callers serialise the methods that change a length.
pub(crate) struct Store {
    /// The name that the file was opened by, for messages.
    path: PathBuf,
    pub parts: Vec<Part>,
    /// One for each part.
    preallocations: Box<[Preallocation]>,
    striping: Option<Striping>,
    /// What the file held when it was opened is durable. Until this is known, a killed process or
    /// an earlier handle may have left bytes or a descriptor that a power loss would take back.
    is_settled: AtomicBool,
    /// Only a writer opens it for writing, since on overlayfs that copies the whole file.
    is_writable: AtomicBool,
}

impl Store {
    pub fn plain(part: Part, how: Open) -> Self {
        Self {
            path: part.handle.path.clone(),
            parts: vec![part],
            preallocations: [Preallocation::default()].into(),
            striping: None,
            is_settled: false.into(),
            is_writable: how.write.into(),
        }
    }

    /// Refuses a part that is shorter than the descriptor says.
    pub(super) fn striped(
        name: Handle,
        descriptor: Descriptor,
        parts: Vec<Part>,
        how: Open,
    ) -> Result<Self> {
        for (lane, part) in parts.iter().enumerate() {
            let (has, needs) = (part.handle.stat()?.len, descriptor.part_len(lane, descriptor.len));
            if has < needs {
                let problem = format!("its part {:?} has {has} of {needs} bytes", part.handle.path);
                return Err(Error::at(ErrorKind::Damaged, &name.path, problem));
            }
        }
        let (path, recorded_len) = (name.path.clone(), descriptor.len.into());
        Ok(Self {
            path,
            preallocations: parts.iter().map(|_| Preallocation::default()).collect(),
            parts,
            striping: Some(Striping { name: name.into(), descriptor, recorded_len }),
            is_settled: false.into(),
            is_writable: how.write.into(),
        })
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable.load(SeqCst)
    }

    /// Takes over the handles of another store of the same file, if only those may write.
    pub fn upgrade(&self, other: &Self) {
        if other.is_writable() && !self.is_writable() {
            self.handles().zip(other.handles()).for_each(|(ours, theirs)| ours.upgrade(theirs));
            self.is_writable.store(true, SeqCst);
        }
    }

    pub fn handles(&self) -> impl Iterator<Item = &Upgradable> {
        let name = self.striping.as_ref().map(|striping| &striping.name);
        self.parts.iter().map(|part| &part.handle).chain(name)
    }

    /// Whether another program took the file's name while it had no descriptor. Its inode may now
    /// be another file's.
    pub fn is_lost(&self) -> bool {
        let stat = self.named().file.stat();
        stat.is_err_and(|error| error.kind() == std::io::ErrorKind::StaleNetworkFileHandle)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_striped(&self) -> bool {
        self.striping.is_some()
    }

    /// The file that the directory names.
    pub fn named(&self) -> &Handle {
        self.striping.as_ref().map_or(&self.parts[0].handle, |striping| &striping.name)
    }

    pub fn len(&self) -> Result<u64> {
        match &self.striping {
            Some(striping) => Ok(striping.recorded_len.load(SeqCst)),
            None => Ok(self.named().stat()?.len),
        }
    }

    pub fn locate(&self, page: u64) -> Location {
        match &self.striping {
            Some(striping) => striping.descriptor.locate(page),
            None => Location { lane: 0, offset: page * PAGE_BYTES },
        }
    }

    /// The first page from `page` on that `lane` holds.
    pub fn next_on_lane(&self, page: u64, lane: usize) -> u64 {
        self.striping.as_ref().map_or(page, |it| it.descriptor.next_on_lane(page, lane))
    }

    /// The pages that a transfer must span to keep every device busy.
    pub fn row_pages(&self) -> u64 {
        let stripe = self.striping.as_ref().map_or(0, |it| it.descriptor.stripe_pages);
        u64::from(stripe) * self.parts.len() as u64
    }

    /// Changes whenever anything, in this process or not, could have changed the contents.
    pub fn fingerprint(&self) -> Result<u64> {
        let mut handles = self.parts.iter().map(|part| &*part.handle).chain([self.named()]);
        handles.try_fold(0, |hash, handle| {
            let stat = handle.stat()?;
            Ok(mix_all([hash, stat.inode, stat.born, stat.modified, stat.changed, stat.len]))
        })
    }

    fn part_len(&self, lane: usize, len: u64) -> u64 {
        self.striping.as_ref().map_or(len, |striping| striping.descriptor.part_len(lane, len))
    }

    /// Makes the parts hold at least `least` bytes of the file and at most `most`. Direct writes
    /// pad the last page, and a file that was only lengthened has had no write at all.
    pub fn fit(&self, least: u64, most: u64) -> Result<()> {
        for (lane, part) in self.parts.iter().enumerate().filter(|_| self.is_writable()) {
            let has = part.handle.stat()?.len;
            // Never to less than `most`, or it could cut off a page that is being written back.
            let (least, most) = (self.part_len(lane, least), self.part_len(lane, most));
            let wanted = if (least..=most).contains(&has) { has } else { most };
            if let Some(striping) = self.striping.as_ref().filter(|_| wanted < has) {
                // An older descriptor could come back and promise the bytes that are cut here.
                self.settle_name(striping)?;
            }
            if wanted != has {
                part.handle.set_len(wanted)?;
            }
        }
        Ok(())
    }

    /// Called before `len` bytes are written there.
    pub fn preallocate(&self, at: &Location, len: u64) {
        if let Some(bytes) = self.preallocations[at.lane].before_writing(at.offset..at.offset + len)
        {
            self.parts[at.lane].handle.file.preallocate(bytes);
        }
    }

    /// Gives back the space that was set aside beyond `most` bytes, after a `fit` to as many.
    pub fn end_preallocation(&self, most: u64) {
        let lanes = (0..self.parts.len()).filter(|&lane| self.preallocations[lane].end());
        for lane in lanes {
            let (handle, len) = (&self.parts[lane].handle, self.part_len(lane, most));
            // Only a call that does not lengthen the part frees what lies beyond its end. A failure
            // costs that space until the file goes.
            let is_short = handle.stat().is_ok_and(|stat| stat.len < len);
            let _ = (0..=u8::from(is_short)).try_for_each(|_| handle.set_len(len));
        }
    }

    /// Cuts the file short. The descriptor goes first, since it may never promise missing bytes.
    pub fn truncate(&self, len: u64) -> Result<()> {
        if self.striping.as_ref().is_some_and(|it| it.recorded_len.load(SeqCst) > len) {
            self.record_len(len)?;
        }
        self.fit(0, len)
    }

    /// Makes the first `len` bytes durable, on all devices at once, and then says so.
    pub fn sync(&self, disk: &dyn Disk, len: u64) -> Result<()> {
        let mut batch: Vec<_> =
            self.parts.iter().map(|part| Request::new(&*part.handle.file, 0, Op::Sync)).collect();
        complete(disk, &mut batch);
        for (request, part) in batch.iter().zip(&self.parts) {
            if let Err(cause) = &request.result {
                return Err(self.failure(part, "sync", cause));
            }
        }
        match &self.striping {
            Some(striping) if striping.recorded_len.load(SeqCst) == len => {
                self.settle_name(striping)?;
            }
            _ => self.record_len(len)?,
        }
        self.is_settled.store(true, SeqCst);
        Ok(())
    }

    pub fn is_settled(&self) -> bool {
        self.is_settled.load(SeqCst)
    }

    fn settle_name(&self, striping: &Striping) -> Result<()> {
        if self.is_settled() { Ok(()) } else { striping.name.sync() }
    }

    fn record_len(&self, len: u64) -> Result<()> {
        let Some(Striping { name, descriptor, recorded_len }) = &self.striping else {
            return Ok(());
        };
        if recorded_len.load(SeqCst) != len {
            name.write_sector(&Descriptor { len, ..descriptor.clone() }.encode())?;
            recorded_len.store(len, SeqCst);
        }
        Ok(())
    }

    /// An error that names the file, and the part if that is another file.
    pub fn failure(&self, part: &Part, action: &str, cause: &std::io::Error) -> Error {
        match self.striping {
            Some(_) => Error::io(
                &self.path,
                format_args!("{action} (in its part {:?})", part.handle.path),
                cause,
            ),
            None => Error::io(&self.path, action, cause),
        }
    }
}
