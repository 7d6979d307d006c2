//! What each thread has been reading: for read-ahead, and to pass heat from a compaction's inputs
//! to its output.

use std::cell::Cell;

use crate::frames::Admission;

/// What the cache should expect of a read or an append.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Nothing is known. A thread that reads on from where it stopped gets read-ahead.
    #[default]
    Normal,
    /// A point read: no read-ahead.
    Random,
    /// A point read whose caller keeps what it needs of the result. A full cache with no tier reads
    /// only the sectors, and keeps the pages only if they are soon wanted again.
    Record,
    /// A point read of an index or the like, which is placed in DRAM rather than in the tier.
    Metadata,
    /// A single pass, such as a backup. Reads leave the cache as they found it, and appended pages
    /// are the first to go.
    Once,
    /// The same, by a reader that reads ahead for itself.
    Window,
    /// A single pass whose output replaces its input, such as a compaction. Appends are cached as
    /// warmly as what the same thread has just read in this way.
    Rewrite,
    /// An append of a rewrite, by a writer that knows its records. The input then passes on its
    /// full heat only where a whole range of it is hot.
    Foretold {
        /// Whether these bytes hold a record that is read often.
        hot: bool,
    },
}

impl Access {
    #[inline]
    pub(super) fn is_single_pass(self) -> bool {
        matches!(self, Self::Once | Self::Window | Self::Rewrite | Self::Foretold { .. })
    }
}

/// The first window of a sequential reader, in pages. It doubles at each miss.
const FIRST_WINDOW: u64 = 4;

#[derive(Clone, Copy)]
struct Stream {
    file: u64,
    next_offset: u64,
    window: u64,
}

/// So many hot blocks in a row are a hot range, and not records that happen to be neighbours.
const HOT_RANGE_READS: usize = 4;

#[derive(Clone, Copy)]
struct Heat {
    /// Bytes of output that are still to count as normal, and as hot.
    normal: usize,
    hot: usize,
    /// How many of the last reads were hot.
    hot_reads: usize,
}

thread_local! {
    static STREAMS: [Cell<Stream>; 16] =
        const { [const { Cell::new(Stream { file: 0, next_offset: 0, window: 0 }) }; 16] };
    static HEAT: Cell<Heat> = const { Cell::new(Heat { normal: 0, hot: 0, hot_reads: 0 }) };
}

fn with_stream<T>(file: u64, change: impl FnOnce(&mut Stream) -> T) -> T {
    STREAMS.with(|streams| {
        let cell = &streams[file as usize % streams.len()];
        let mut stream = cell.get();
        let result = change(&mut stream);
        cell.set(stream);
        result
    })
}

/// Notes a read, and says whether it carries on from this thread's last one of the file.
#[inline]
pub(super) fn continues(file: u64, offset: u64, len: usize) -> bool {
    with_stream(file, |stream| {
        let continues = stream.file == file && stream.next_offset == offset;
        let window = if continues { stream.window } else { 0 };
        *stream = Stream { file, next_offset: offset + len as u64, window };
        continues
    })
}

/// The pages to read ahead on a miss of a read that `continues`.
pub(super) fn widen(file: u64, most: u64) -> u64 {
    with_stream(file, |stream| {
        stream.window = (stream.window * 2).max(FIRST_WINDOW).min(most);
        stream.window
    })
}

/// The records of a block that has just been read end up in the next two blocks written.
pub(super) fn absorb(read: Admission, len: usize) {
    let mut heat = HEAT.get();
    heat.hot_reads = if read == Admission::Hot { heat.hot_reads + 1 } else { 0 };
    match read {
        Admission::Cold => {}
        Admission::Normal => heat.normal = heat.normal.max(2 * len),
        Admission::Hot => heat.hot = heat.hot.max(2 * len),
    }
    HEAT.set(heat);
}

/// How warm the next `len` bytes that this thread writes are.
pub(super) fn emit(access: Access, len: usize) -> Admission {
    let foretold = match access {
        Access::Once => return Admission::Cold,
        Access::Rewrite => None,
        Access::Foretold { hot } => Some(hot),
        _ => return Admission::Normal,
    };
    let heat @ Heat { normal, hot, hot_reads } = HEAT.get();
    HEAT.set(Heat { normal: normal.saturating_sub(len), hot: hot.saturating_sub(len), ..heat });
    match foretold {
        Some(true) => Admission::Hot,
        _ if normal + hot == 0 => Admission::Cold,
        Some(false) if hot_reads < HOT_RANGE_READS => Admission::Normal,
        _ if hot == 0 => Admission::Normal,
        _ => Admission::Hot,
    }
}
