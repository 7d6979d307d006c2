//! Reads the values of many blob files for one compaction.
//!
//! Each file is in the order of its keys, so a compaction goes forward through all of them at once.
//! Each gets a window that grows for as long as its reads lie close together.

use std::path::{Path, PathBuf};

use crc_fast::CrcAlgorithm::Crc32Iscsi;
use foldhash::HashMap;
use tierkv_fs::{Access, File, Fs, PAGE_SIZE};

use crate::base::error::{Error, ErrorKind, Result};
use crate::rocks::{BLOB_HEADER_BYTES, Blob};

const FIRST_WINDOW: u64 = 16 << 10;
const WIDEST_WINDOW: u64 = 512 << 10;
/// Skipping this much costs less than another request.
const NEAR_BYTES: u64 = 64 << 10;
/// A window is closed after so many reads of other files.
const IDLE_READS: u64 = 64 << 10;
/// What a window is charged for its open file.
const FILE_BYTES: u64 = 2 << 10;

#[derive(Default)]
struct Window {
    /// `None` once a read has failed.
    file: Option<File>,
    start: u64,
    bytes: Vec<u8>,
    last_read: u64,
}

pub(super) struct BlobReader {
    fs: Fs,
    dir: PathBuf,
    windows: HashMap<u64, Window>,
    /// What the windows may take, and what they do. One value may come on top.
    budget: u64,
    used: u64,
    reads: u64,
    /// The window that has been stretched past its share to hold one value.
    stretched: Option<u64>,
}

impl BlobReader {
    pub fn new(fs: &Fs, dir: &Path, budget: u64) -> Self {
        let (fs, dir, windows) = (fs.clone(), dir.to_owned(), HashMap::default());
        Self { fs, dir, windows, budget, used: 0, reads: 0, stretched: None }
    }

    /// The value as it is stored. One that is damaged or unreadable is left to fail its readers.
    pub fn read(&mut self, key: &[u8], blob: &Blob) -> Option<&[u8]> {
        self.reads += 1;
        self.trim();
        let path = || self.dir.join(format!("{:06}.blob", blob.file));
        let complain = |error: &Error| tracing::warn!(%error, file = ?path(), "its values stay");
        let share = self.budget / (self.windows.len() as u64 + 1);
        let window = self.windows.entry(blob.file).or_insert_with(|| {
            self.used += FILE_BYTES;
            let file = self.fs.open(path()).map_err(Error::from).inspect_err(complain).ok();
            Window { file, ..Window::default() }
        });
        window.last_read = self.reads;
        let start = blob.offset.checked_sub(BLOB_HEADER_BYTES + key.len() as u64)?;
        let end = blob.offset.checked_add(blob.size)?;
        if start < window.start || end > window.end() {
            let before = window.bytes.capacity() as u64;
            let most =
                share.min(WIDEST_WINDOW).min((before + self.budget).saturating_sub(self.used));
            let loaded = window.load(start, end, most);
            self.used = self.used - before + window.bytes.capacity() as u64;
            self.stretched = (end - start > most).then_some(blob.file);
            if let Err(error) = loaded? {
                window.file = None;
                complain(&error);
                return None;
            }
        }
        let record =
            window.bytes.get((start - window.start) as usize..(end - window.start) as usize)?;
        // The header ends with the masked CRC-32C of the key and the value.
        let (header, rest) = record.split_at(BLOB_HEADER_BYTES as usize);
        let crc = crc_fast::checksum(Crc32Iscsi, rest) as u32;
        let masked = crc.rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes();
        let value = rest.strip_prefix(key).filter(|_| header.ends_with(&masked));
        if value.is_none() && window.file.take().is_some() {
            complain(&Error::new(ErrorKind::Corruption, format!("offset {start} is damaged")));
        }
        value
    }

    fn trim(&mut self) {
        if let Some(window) = self.stretched.take().and_then(|file| self.windows.get_mut(&file)) {
            window.start = window.end();
            self.used -= std::mem::take(&mut window.bytes).capacity() as u64;
        }
        // With too many files for the budget, all start afresh.
        let is_crowded = self.windows.len() as u64 * FILE_BYTES > self.budget / 2;
        if is_crowded || self.reads.is_multiple_of(IDLE_READS / 16) {
            self.windows.retain(|_, it| !is_crowded && self.reads - it.last_read < IDLE_READS);
            self.used =
                self.windows.values().map(|it| FILE_BYTES + it.bytes.capacity() as u64).sum();
        }
    }
}

impl Window {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    /// Makes it hold `start..end`, and more up to `most` bytes. `None` if the file has failed before.
    fn load(&mut self, start: u64, end: u64, most: u64) -> Option<Result<()>> {
        let is_near = (self.start..self.end() + NEAR_BYTES).contains(&start);
        let width = if is_near { (4 * self.bytes.len() as u64).max(FIRST_WINDOW) } else { 0 };
        // What it has of the record is not read again, and it ends on a page if it can.
        let kept = if is_near { self.end().saturating_sub(start) as usize } else { 0 };
        let end = ((start + width.min(most)) / PAGE_SIZE as u64 * PAGE_SIZE as u64).max(end);
        let file = self.file.as_ref()?;
        self.bytes.drain(..self.bytes.len() - kept);
        self.start = start;
        Some(file.len().map_err(Error::from).and_then(|file_len| {
            let len = (end.min(file_len).saturating_sub(start) as usize).max(kept);
            self.bytes.reserve_exact(len - kept);
            self.bytes.resize(len, 0);
            self.bytes.shrink_to(2 * len);
            let rest = &mut self.bytes[kept..];
            Ok(file.read_at_with(rest, start + kept as u64, Access::Window).map(drop)?)
        }))
    }
}
