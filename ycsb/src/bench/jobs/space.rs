//! Samples the size of a directory while something else goes on.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::bench::reading::{Reading, Space};
use crate::rig::bytes_under;

const PERIOD: Duration = Duration::from_millis(100);

/// The reading of `work`, with the space that `dir` took meanwhile.
pub(super) fn watching(dir: &Path, work: impl FnOnce() -> Result<Reading>) -> Result<Reading> {
    let (working, done) = mpsc::sync_channel::<()>(0);
    std::thread::scope(|scope| {
        let sampler = scope.spawn(move || {
            let (mut samples, mut sum, mut peak_bytes, mut is_last) = (0, 0, 0, false);
            loop {
                let bytes = bytes_under(dir)?;
                (samples, sum, peak_bytes) = (samples + 1, sum + bytes, bytes.max(peak_bytes));
                if is_last {
                    return anyhow::Ok(Space { mean_bytes: sum / samples, peak_bytes });
                }
                is_last = done.recv_timeout(PERIOD) != Err(RecvTimeoutError::Timeout);
            }
        });
        let reading = work();
        drop(working);
        let space = sampler.join().ok().context("the sampling of space panicked")??;
        Ok(Reading { space: Some(space), ..reading? })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_peak_includes_what_the_work_wrote_last() {
        let dir = tempfile::tempdir().unwrap();
        let reading = watching(dir.path(), || {
            let noise: Vec<u8> =
                std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 16).collect();
            std::fs::write(dir.path().join("table"), noise)?;
            Ok(Reading { operations: 7, ..Reading::default() })
        });
        let Reading { operations, space, .. } = reading.unwrap();
        let Space { mean_bytes, peak_bytes } = space.unwrap();
        assert!(operations == 7 && peak_bytes >= 1 << 16 && (1..=peak_bytes).contains(&mean_bytes));
    }
}
