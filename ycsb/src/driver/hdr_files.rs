//! YCSB's `hdrhistogram.fileoutput`: an interval log of latencies for each heading of the report.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::IntervalLogWriterBuilder;

use crate::latency::Latencies;
use crate::properties::Properties;

const LEGEND: &str =
    r#""StartTimestamp","Interval_Length","Interval_Max","Interval_Compressed_Histogram""#;

/// What comes before each file's name, if the files are wanted.
pub(super) fn prefix(properties: &mut Properties) -> Result<Option<String>> {
    let prefix = properties.take("hdrhistogram.output.path").map(|it| it.value).unwrap_or_default();
    if !properties.flag("hdrhistogram.fileoutput")?.unwrap_or(false) {
        return Ok(None);
    }
    let folder = Path::new(prefix.rfind('/').map_or(".", |end| &prefix[..=end]));
    ensure!(folder.is_dir(), "hdrhistogram.output.path: there is no folder {folder:?}");
    Ok(Some(prefix))
}

pub(super) struct HdrFiles<'a> {
    prefix: &'a str,
    started: SystemTime,
    files: BTreeMap<String, File>,
    /// When the next interval begins, since the start.
    next: Duration,
}

impl<'a> HdrFiles<'a> {
    pub fn new(prefix: &'a str) -> Self {
        Self { prefix, started: SystemTime::now(), files: BTreeMap::new(), next: Duration::ZERO }
    }

    /// Adds the interval that ends at `elapsed`.
    pub fn add(
        &mut self,
        elapsed: Duration,
        headings: impl Iterator<Item = (String, Latencies)>,
    ) -> Result<()> {
        let start = std::mem::replace(&mut self.next, elapsed);
        for (name, latencies) in headings {
            let (path, length) =
                (format!("{}{name}.hdr", self.prefix), elapsed.saturating_sub(start));
            let written = self.append(&path, &name, (start, length), &latencies);
            written.with_context(|| format!("cannot write {path:?}"))?;
        }
        Ok(())
    }

    fn append(
        &mut self,
        path: &str,
        name: &str,
        (start, length): (Duration, Duration),
        latencies: &Latencies,
    ) -> Result<()> {
        let mut serializer = V2DeflateSerializer::new();
        if !self.files.contains_key(name) {
            let mut file = File::create(path)?;
            IntervalLogWriterBuilder::new()
                .add_comment(&format!("[Logging for: {name}]"))
                .with_start_time(self.started)
                .with_base_time(self.started)
                .begin_log_with(&mut file, &mut serializer)?;
            writeln!(file, "{LEGEND}")?;
            self.files.insert(name.to_owned(), file);
        }
        let file = self.files.get_mut(name).context("the file was just opened")?;
        let mut log = IntervalLogWriterBuilder::new()
            .with_max_value_divisor(1e6)
            .begin_log_with(file, &mut serializer)?;
        log.write_histogram(&latencies.in_microseconds(), start, length, None)
            .map_err(|why| anyhow!("{why}"))
    }
}
