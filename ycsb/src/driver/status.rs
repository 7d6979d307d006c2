//! Progress on standard error: a bar on a terminal, and YCSB's status lines with `-s`.

use std::io::Write;
use std::time::{Duration, SystemTime};

use indicatif::{ProgressBar, ProgressStyle};

use super::plan::Plan;
use super::tally::Tally;

const BAR_STEPS: u64 = 1000;

/// How a run shows its progress. The default shows nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    /// A bar, if standard error is a terminal.
    pub bar: bool,
    /// Status lines, each beginning with this label.
    pub lines: Option<String>,
}

pub(super) struct Status<'a> {
    plan: &'a Plan,
    label: Option<&'a str>,
    bar: ProgressBar,
    last_line: (Duration, u64),
}

impl<'a> Status<'a> {
    pub fn new(plan: &'a Plan, progress: &'a Progress) -> Self {
        let bar = if progress.bar { ProgressBar::new(BAR_STEPS) } else { ProgressBar::hidden() };
        let style = ProgressStyle::with_template("{bar:30} {percent:>3}% {wide_msg}");
        bar.set_style(style.expect("the template is valid"));
        Self { plan, label: progress.lines.as_deref(), bar, last_line: (Duration::ZERO, 0) }
    }

    pub fn show_warm_up(&self, operations: u64) {
        self.show(operations as f64 / self.plan.warm_up_operations as f64, "warming up".into());
    }

    pub fn show_run(&self, elapsed: Duration, operations: u64) {
        let rate = operations as f64 / elapsed.as_secs_f64();
        let message = format!("{operations} operations, {rate:.0} a second");
        self.show(self.fraction_done(elapsed, operations), message);
    }

    fn show(&self, fraction: f64, message: String) {
        self.bar.set_message(message);
        self.bar.set_position((fraction * BAR_STEPS as f64) as u64);
    }

    pub fn is_line_due(&self, elapsed: Duration) -> bool {
        let intervals = |time: Duration| time.as_nanos() / self.plan.status_interval.as_nanos();
        self.label.is_some() && intervals(elapsed) > intervals(self.last_line.0)
    }

    /// `tally` covers the time since the last line.
    pub fn print_line(&mut self, elapsed: Duration, operations: u64, tally: &Tally) {
        let Some(label) = self.label else { return };
        let (then, before) = std::mem::replace(&mut self.last_line, (elapsed, operations));
        let rate = (operations - before) as f64 / elapsed.saturating_sub(then).as_secs_f64();
        // From 2026-01-02T03:04:05.678Z to YCSB's 2026-01-02 03:04:05:678.
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let time = time.trim_end_matches('Z').replace('T', " ").replace('.', ":");
        let seconds = elapsed.as_secs();
        let mut line = format!(
            "{label}{time} {seconds} sec: {operations} operations; {rate:.2} current ops/sec;"
        );
        let done = self.fraction_done(elapsed, operations);
        if done > 0.0 && done < 1.0 {
            let left = (elapsed.as_secs_f64() * (1.0 - done) / done).ceil();
            line += &format!(" est completion in {left} seconds");
        }
        line += &self.plan.style.summary(tally);
        // A closed standard error is no reason to end a run.
        let _ = self.bar.suspend(|| writeln!(std::io::stderr(), "{line}"));
    }

    fn fraction_done(&self, elapsed: Duration, operations: u64) -> f64 {
        let by_count = self.plan.operations.map_or(0.0, |all| operations as f64 / all as f64);
        let by_time = self.plan.time_limit.map_or(0.0, |limit| elapsed.div_duration_f64(limit));
        by_count.max(by_time)
    }
}

impl Drop for Status<'_> {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
