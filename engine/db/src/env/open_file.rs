//! The calls of RocksDB's four kinds of open file.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tierkv_fs::{Access, File};

use super::bridge::ffi::{Activity, Code, Span};
use super::intent::{BlobStream, Intent, ScanShare};
use super::late_syncs::LateSyncs;
use super::manifest_state::ManifestState;
use super::status::{Failure, answer};
use crate::rocks::full_flush::FullFlush;
use crate::rocks::{self, BLOB_HEADER_BYTES, heat};

/// Up to here the cache's own read-ahead, which starts sooner, covers an iterator's prefetches.
const ITERATOR_PREFETCH_FROM: u64 = 128 << 10;

thread_local! {
    /// The file's number, the offset and the length.
    static LAST_BLOB_READ: Cell<Option<(u64, u64, u64)>> = const { Cell::new(None) };
}

/// Empty until it is opened, and once it is closed.
#[derive(Default)]
pub(super) struct OpenFile {
    /// Only a blob file that is being read has other owners, and only for a moment.
    file: Option<Arc<File>>,
    /// Of a sequential reader.
    position: u64,
    role: Role,
    /// Counts it among the tables that are open for reading.
    _counted: Option<Arc<()>>,
    late_sync: Option<Box<LateSync>>,
}

/// What RocksDB uses a file for.
#[derive(Default)]
pub(super) enum Role {
    Table(ScanShare),
    /// With its number.
    Blobs(BlobStream, u64),
    /// With its number.
    Log(Arc<FullFlush>, u64),
    Manifest(Arc<ManifestState>),
    #[default]
    Other,
}

/// A new table whose sync may be put off, if it turns out to be a flush's.
struct LateSync {
    syncs: Arc<LateSyncs>,
    path: PathBuf,
    /// Only the thread that writes the table uses these.
    is_of_flush: AtomicBool,
    is_owed: AtomicBool,
}

pub(super) fn new_file() -> Box<OpenFile> {
    Box::default()
}

impl OpenFile {
    pub fn new(file: Arc<File>, role: Role, counted: Option<Arc<()>>) -> Self {
        // When a blob fails its checksum, RocksDB opens its file again. Our copy may be what is wrong.
        if let Some((last, offset, len)) = LAST_BLOB_READ.take()
            && matches!(role, Role::Blobs(_, number) if number == last)
        {
            file.invalidate(offset, len);
        }
        Self { file: Some(file), role, position: 0, _counted: counted, late_sync: None }
    }

    pub fn allow_late_sync(&mut self, syncs: Arc<LateSyncs>, path: &Path) {
        self.late_sync = Some(Box::new(LateSync {
            syncs,
            path: path.to_owned(),
            is_of_flush: false.into(),
            is_owed: false.into(),
        }));
    }

    #[inline]
    fn with(&self, call: impl FnOnce(&File) -> tierkv_fs::Result<()>) -> Code {
        answer(|| match &self.file {
            Some(file) => Ok(call(file)?),
            None => Err(Failure(Code::IoError, "the file is closed".to_owned())),
        })
    }

    #[inline]
    fn change(&self, call: impl FnOnce(&File) -> tierkv_fs::Result<()>) -> Code {
        let code = self.with(call);
        if let Role::Manifest(state) = &self.role
            && code != Code::Ok
        {
            state.note_failure();
        }
        code
    }

    pub fn read(
        &self,
        offset: u64,
        buffer: &mut [u8],
        activity: Activity,
        read: &mut usize,
    ) -> Code {
        let (len, is_blobs) = (buffer.len() as u64, matches!(self.role, Role::Blobs(..)));
        if is_blobs && !rocks::may_read_blob(len) {
            return Code::Busy;
        }
        let access = match activity {
            _ if Intent::current() == Intent::Survey => Access::Window,
            Activity::Get => match Intent::current() {
                Intent::Record => Access::Record,
                Intent::SeparateRecord if is_blobs => Access::Record,
                _ => Access::Random,
            },
            Activity::Iterator => {
                let ahead = match &self.role {
                    Role::Table(scans) => scans.note_read(offset, len),
                    Role::Blobs(stream, _) => stream.note_read(offset, len),
                    _ => 0,
                };
                if ahead > 0 {
                    self.load(&[Span { offset, len: len + ahead }]);
                }
                if is_blobs { Access::Random } else { Access::Normal }
            }
            Activity::Open | Activity::Flush => Access::Metadata,
            Activity::Compaction => Access::Rewrite,
            Activity::Verify => Access::Once,
            _ => Access::Normal,
        };
        let code =
            self.with(|file| file.read_at_with(buffer, offset, access).map(|len| *read = len));
        // The file's own header and footer are no longer than a blob's header.
        if let Role::Blobs(_, number) = self.role
            && *read as u64 > BLOB_HEADER_BYTES
        {
            LAST_BLOB_READ.set(Some((number, offset, len)));
        }
        code
    }

    /// A table is read from end to end only to be copied or checked.
    pub fn read_next(&mut self, buffer: &mut [u8], read: &mut usize) -> Code {
        let code = self.read(self.position, buffer, Activity::Verify, read);
        self.skip(*read as u64);
        code
    }

    pub fn skip(&mut self, len: u64) {
        self.position = self.position.saturating_add(len);
    }

    /// Ahead of reading each span, which is when a failure is reported.
    pub fn load(&self, spans: &[Span]) {
        self.with(|file| file.prefetch(spans.iter().map(|span| (span.offset, span.len))));
    }

    pub fn prefetch(&self, span: Span, activity: Activity) -> Code {
        match activity {
            // These read ahead by themselves, into frames that they free again.
            Activity::Compaction | Activity::Verify => Code::Ok,
            Activity::Iterator if span.len < ITERATOR_PREFETCH_FROM => Code::Ok,
            _ => self.with(|file| file.prefetch([(span.offset, span.len)])),
        }
    }

    /// A block has failed its checksum, and our copy may be what is wrong.
    pub fn invalidate(&self, span: Span) {
        self.with(|file| {
            file.invalidate(span.offset, span.len);
            Ok(())
        });
    }

    pub fn append(&self, data: &[u8], activity: Activity) -> Code {
        if let Some(late) = self.late_sync.as_ref().filter(|_| activity == Activity::Flush) {
            late.is_of_flush.store(true, Relaxed);
        }
        let access = match activity {
            // What was in the memtable is what is being used.
            Activity::Flush | Activity::Open => Access::Normal,
            Activity::Compaction if matches!(self.role, Role::Table(_)) => {
                heat::output::append(data.len() as u64)
                    .map_or(Access::Rewrite, |hot| Access::Foretold { hot })
            }
            Activity::Compaction if heat::output::append_blobs(data.len() as u64) => {
                Access::Foretold { hot: true }
            }
            _ => Access::Once,
        };
        self.change(|file| file.append_with(data, access).map(drop))
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> Code {
        self.with(|file| file.write_at(data, offset))
    }

    pub fn size(&self, len: &mut u64) -> Code {
        match self.file {
            Some(_) => self.with(|file| file.len().map(|found| *len = found)),
            None => {
                *len = self.position;
                Code::Ok
            }
        }
    }

    pub fn set_len(&self, len: u64) -> Code {
        self.with(|file| file.set_len(len))
    }

    pub fn sync(&self) -> Code {
        if matches!(&self.role, Role::Log(flush, number) if flush.covers(*number)) {
            return Code::Ok;
        }
        match &self.late_sync {
            Some(late) if late.is_of_flush.load(Relaxed) => match late.syncs.allow_one() {
                true => {
                    late.is_owed.store(true, Relaxed);
                    Code::Ok
                }
                false => self.with(|file| late.syncs.settle().and_then(|()| file.sync())),
            },
            _ => self.change(File::sync),
        }
    }

    /// RocksDB may ask for the size afterwards, so that is kept as the position.
    pub fn close(&mut self) -> Code {
        answer(|| {
            let Some(file) = self.file.take() else { return Ok(()) };
            self.position = file.len()?;
            let Some(file) = Arc::into_inner(file) else { return Ok(()) };
            Ok(match self.late_sync.take() {
                Some(late) if late.is_owed.load(Relaxed) => late.syncs.owe(late.path, file),
                _ => file.close(),
            }?)
        })
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        // Under `answer`, since a panic must not unwind into C++.
        answer(|| {
            self.file = None;
            Ok(())
        });
    }
}
