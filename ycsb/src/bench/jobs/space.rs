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
