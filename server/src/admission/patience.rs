//! Takes memory back from clients that have stopped sending or reading.

use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tonic::Status;

/// A transfer has stalled when it moves less than `PROGRESS` in `STALL`.
const STALL: Duration = Duration::from_secs(5);
const PROGRESS: usize = 64 << 10;
const RECHECK: Duration = Duration::from_millis(250);

/// Watches one transfer. A stall is allowed for as long as nobody needs the memory that it holds.
#[derive(Default)]
pub struct Patience {
    stalled_at: Option<Instant>,
    moved: usize,
}

impl Patience {
    pub fn note_progress(&mut self, bytes: usize) {
        self.moved += bytes;
        if self.moved >= PROGRESS {
            *self = Self::default();
        }
    }

    /// Waits for the client to do `step`, unless it stalls while the memory held `is_wanted`.
    pub async fn wait<T>(
        &mut self,
        is_wanted: impl Fn() -> bool,
        step: impl Future<Output = T>,
    ) -> Result<T, Status> {
        tokio::select! {
            biased;
            done = step => Ok(done),
            () = self.run_out(is_wanted) => Err(Status::resource_exhausted(
                "this call stalled while others were waiting for its memory",
            )),
        }
    }

    /// Returns once the transfer has stalled and its memory `is_wanted`.
    pub async fn run_out(&mut self, is_wanted: impl Fn() -> bool) {
        sleep_until(*self.stalled_at.get_or_insert_with(|| Instant::now() + STALL)).await;
        while !is_wanted() {
            sleep(RECHECK).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn runs_out(moved: usize, is_wanted: bool) -> bool {
        let mut patience = Patience { stalled_at: Some(Instant::now() - STALL), moved: 0 };
        patience.note_progress(moved);
        tokio::select! {
            biased;
            () = patience.run_out(|| is_wanted) => true,
            () = sleep(Duration::from_millis(10)) => false,
        }
    }

    #[tokio::test]
    async fn only_a_stall_that_keeps_others_waiting_is_ended() {
        assert!(runs_out(0, true).await);
        assert!(runs_out(PROGRESS - 1, true).await, "a trickle is a stall");
        assert!(!runs_out(PROGRESS, true).await);
        assert!(!runs_out(0, false).await);
    }
}
