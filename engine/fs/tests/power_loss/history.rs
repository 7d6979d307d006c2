//! What one file may hold after a crash.

use std::ops::Range;

use tierkv_fs::PAGE_SIZE;
use tierkv_fs::io::sim::Crash;

use crate::Verdict;

/// A byte, or `None` where a failed call may have left anything.
type Version = Vec<Option<u8>>;

/// Every state that a file has had since it was last known to be durable. A crash may leave each
/// byte, and the length, as in any of them.
#[derive(Clone)]
pub struct History {
    versions: Vec<Version>,
    /// The oldest version that a kill can leave.
    handed_over: usize,
    /// An earlier process may have seen a sync fail. The kernel then shows bytes that it will never
    /// write, and no later sync can tell.
    is_tainted: bool,
}

fn version_of(bytes: &[u8]) -> Version {
    bytes.iter().copied().map(Some).collect()
}

impl History {
    pub fn durable(bytes: &[u8]) -> Self {
        Self { versions: vec![version_of(bytes)], handed_over: 0, is_tainted: false }
    }

    /// The history of a file that a kill has left with `bytes`, and that was one of `suspects`.
    pub fn after_kill(suspects: &[History], bytes: &[u8], after_errors: bool) -> Self {
        let mut versions = Vec::from_iter(suspects.iter().flat_map(|it| it.versions.clone()));
        versions.push(version_of(bytes));
        versions.dedup();
        let is_tainted = after_errors || suspects.iter().any(|it| it.is_tainted);
        Self {
            handed_over: versions.len() - 1,
            is_tainted: is_tainted && versions.len() > 1,
            versions,
        }
    }

    fn current(&self) -> &Version {
        self.versions.last().expect("there is always a version")
    }

    pub fn len(&self) -> usize {
        self.current().len()
    }

    /// The bytes, if they are certain to survive.
    pub fn settled(&self) -> Option<Vec<u8>> {
        (self.versions.len() == 1).then(|| self.current().iter().copied().collect())?
    }

    pub fn write(&mut self, data: &[u8], offset: usize) {
        self.set_len(self.len().max(offset + data.len()));
        let version = self.versions.last_mut().expect("just added");
        version[offset..][..data.len()].copy_from_slice(&version_of(data));
    }

    pub fn set_len(&mut self, len: usize) {
        let mut version = self.current().clone();
        version.resize(len, Some(0));
        self.versions.push(version);
    }

    /// A call on `range` has failed, and left the file `len` bytes long.
    pub fn blur(&mut self, range: Range<usize>, len: usize) {
        self.set_len(len);
        let version = self.versions.last_mut().expect("just added");
        version[range.start.min(len)..range.end.min(len)].fill(None);
    }

    pub fn note_close(&mut self) {
        self.handed_over = self.versions.len() - 1;
    }

    pub fn note_sync(&mut self) {
        if !self.is_tainted {
            self.versions.drain(..self.versions.len() - 1);
        }
        self.note_close();
    }

    /// Checks a read of up to `wanted` bytes at `offset`.
    pub fn check_read(&self, bytes: &[u8], offset: usize, wanted: usize) -> Verdict {
        let expected = &self.current()[offset.min(self.len())..self.len().min(offset + wanted)];
        if bytes.len() != expected.len() {
            return Err(format!("gave {} bytes instead of {}", bytes.len(), expected.len()));
        }
        match bytes.iter().zip(expected).position(|(&got, byte)| byte.is_some_and(|it| it != got)) {
            Some(at) => Err(format!("gave a wrong byte at {}", offset + at)),
            None => Ok(()),
        }
    }

    pub fn explains(&self, bytes: &[u8], crash: Crash) -> Verdict {
        let versions = &self.versions[if crash == Crash::Kill { self.handed_over } else { 0 }..];
        let lengths = || versions.iter().map(Vec::len);
        let (least, mut most) = (lengths().min().unwrap_or(0), lengths().max().unwrap_or(0));
        if versions.len() > 1 {
            // Direct I/O pads the last page of an unsynced write.
            most = most.next_multiple_of(PAGE_SIZE);
        }
        if !(least..=most).contains(&bytes.len()) {
            return Err(format!("has {} bytes instead of {least} to {most}", bytes.len()));
        }
        let had = |at: usize, version: &Version| {
            version.get(at).unwrap_or(&Some(0)).is_none_or(|byte| byte == bytes[at])
        };
        match (0..bytes.len()).find(|&at| !versions.iter().any(|version| had(at, version))) {
            Some(at) => Err(format!("holds a wrong byte at {at} of {}", bytes.len())),
            None => Ok(()),
        }
    }
}
