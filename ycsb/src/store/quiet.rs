//! Waits for the background work of a database that has no call for that.

use std::time::{Duration, Instant};

use anyhow::Result;

/// One piece of work often starts the next, so a single idle look proves nothing.
const MOMENT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(10);

/// `look` gives `None` while work runs, and otherwise a count that finished work moves. Returns
/// once the count has stood still for a moment, with the time at which that moment began.
pub(super) fn await_quiet(mut look: impl FnMut() -> Result<Option<u64>>) -> Result<Instant> {
    let (mut last, mut since) = (None, Instant::now());
    loop {
        let count = look()?;
        if count.is_none() || count != last {
            (last, since) = (count, Instant::now());
        } else if since.elapsed() >= MOMENT {
            return Ok(since);
        }
        std::thread::sleep(POLL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_after_a_lull_is_waited_for_and_the_last_idle_moment_is_left_out() {
        let mut looks = [Some(1), None, Some(1), Some(2)].into_iter();
        let mut last_change = Instant::now();
        let ended = await_quiet(|| {
            Ok(looks.next().inspect(|_| last_change = Instant::now()).unwrap_or(Some(2)))
        });
        let ended = ended.unwrap();
        assert!(looks.next().is_none() && ended >= last_change && ended.elapsed() >= MOMENT);
    }
}
