//! Progress on standard error, shown only on a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Spins until it is told how much work there is, and clears itself when dropped.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn start(doing: &'static str) -> Self {
        let bar =
            ProgressBar::no_length().with_message(doing).with_finish(ProgressFinish::AndClear);
        bar.set_style(style("{spinner} {msg} {elapsed}"));
        bar.enable_steady_tick(Duration::from_millis(100));
        Self(bar)
    }

    pub fn set_bytes(&self, done: u64, total: u64) {
        if self.0.length().is_none() {
            self.0.set_style(style("{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left"));
        }
        self.0.set_length(total);
        self.0.set_position(done);
    }

    /// For work whose end is not known.
    pub fn set_records(&self, done: u64) {
        if self.0.position() == 0 {
            self.0.set_style(style("{spinner} {msg}: {human_pos} records in {elapsed}"));
        }
        self.0.set_position(done);
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates above are valid")
}
