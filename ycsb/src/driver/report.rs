//! The results, in the forms that YCSB prints and people's scripts parse.

use std::io::{self, Write};

use anyhow::Result;
use serde_json::{Value, json};

use super::Results;
use super::tally::{Metric, Outcome, Since, Tally};
use crate::latency::Latencies;
use crate::properties::Properties;

#[derive(Clone, Copy, Debug)]
enum Format {
    Text,
    JsonObjects,
    JsonArray,
}

#[derive(Clone, Debug)]
pub(crate) struct ReportStyle {
    format: Format,
    percentiles: Vec<f64>,
    intervals: &'static [Since],
    /// Failures that get a heading of their own instead of sharing `-FAILED`.
    apart: Vec<Outcome>,
}

/// A heading, what was measured, and the figure.
type Line = (String, String, Value);

impl ReportStyle {
    pub fn from_properties(properties: &mut Properties) -> Result<Self> {
        if let Some(kind) = properties.take("measurementtype")
            && !["hdrhistogram", "histogram", "hdrhistogram+histogram"].contains(&&*kind.value)
        {
            properties.warn(&kind, "not implemented; latencies come from HDR histograms");
        }
        let format = properties.parsed("exporter", |class| match class.rsplit('.').next() {
            Some("TextMeasurementsExporter") => Ok(Format::Text),
            Some("JSONMeasurementsExporter") => Ok(Format::JsonObjects),
            Some("JSONArrayMeasurementsExporter") => Ok(Format::JsonArray),
            _ => Err("expected TextMeasurementsExporter, JSONMeasurementsExporter or \
                      JSONArrayMeasurementsExporter"),
        })?;
        let percentiles = properties.parsed("hdrhistogram.percentiles", |list| {
            let parse = |word: &str| word.trim().parse().ok().filter(|p| (0.0..=100.0).contains(p));
            let percentiles: Option<Vec<f64>> = list.split(',').map(parse).collect();
            percentiles.ok_or("expected numbers from 0 to 100, with commas between")
        })?;
        let intervals: [(&str, &[Since]); 3] = [
            ("op", &[Since::Start]),
            ("intended", &[Since::Intended]),
            ("both", &[Since::Start, Since::Intended]),
        ];
        let intervals = properties.choice("measurement.interval", &intervals)?;
        let each = properties.flag("reportlatencyforeacherror")?.unwrap_or(false);
        let listed = properties.take("latencytrackederrors").map(|list| list.value);
        let is_listed =
            |name| listed.iter().flat_map(|list| list.split(',')).any(|w| w.trim() == name);
        let failures = Outcome::ALL.into_iter().skip(1);
        Ok(Self {
            format: format.unwrap_or(Format::Text),
            percentiles: percentiles.unwrap_or_else(|| vec![50.0, 95.0, 99.0]),
            intervals: intervals.unwrap_or(&[Since::Start]),
            apart: failures.filter(|outcome| each || is_listed(outcome.name())).collect(),
        })
    }

    pub fn wants_intended(&self) -> bool {
        self.intervals.contains(&Since::Intended)
    }

    pub fn write(&self, results: &Results, out: &mut dyn Write) -> io::Result<()> {
        let lines = self.lines(results);
        let objects = lines.iter().map(|(metric, measurement, value)| {
            json!({ "metric": metric, "measurement": measurement, "value": value })
        });
        match self.format {
            Format::Text => lines.iter().try_for_each(|(metric, measurement, value)| match value {
                Value::Null => writeln!(out, "[{metric}], {measurement}, NaN"),
                value => writeln!(out, "[{metric}], {measurement}, {value}"),
            }),
            Format::JsonObjects => objects.into_iter().try_for_each(|line| writeln!(out, "{line}")),
            Format::JsonArray => writeln!(out, "{:#}", objects.collect::<Value>()),
        }
    }

    fn lines(&self, results: &Results) -> Vec<Line> {
        let overall = |name: &str, value| ("OVERALL".to_owned(), name.to_owned(), value);
        let mut lines = vec![
            overall("RunTime(ms)", json!(results.elapsed.as_millis() as u64)),
            overall("Throughput(ops/sec)", json!((results.throughput() * 10.0).round() / 10.0)),
        ];
        for section in self.sections(&results.tally) {
            let mut push = |name: String, value| lines.push((section.name.clone(), name, value));
            let latencies = &section.latencies;
            let whole = |percentile| json!(latencies.percentile_us(percentile) as u64);
            push("Operations".into(), json!(latencies.count()));
            push("AverageLatency(us)".into(), json!((latencies.mean_us() * 1e3).round() / 1e3));
            push("MinLatency(us)".into(), whole(0.0));
            push("MaxLatency(us)".into(), whole(100.0));
            for &percentile in &self.percentiles {
                push(format!("{}PercentileLatency(us)", ordinal(percentile)), whole(percentile));
            }
            for (outcome, count) in section.returns {
                push(format!("Return={}", outcome.name()), json!(count));
            }
        }
        lines
    }

    /// The part of a status line that describes one interval.
    pub fn summary(&self, tally: &Tally) -> String {
        let describe = |Section { name, latencies, .. }: Section| {
            let [min, p50, p90, p99, p999, p9999, max] =
                [0.0, 50.0, 90.0, 99.0, 99.9, 99.99, 100.0]
                    .map(|percentile| latencies.percentile_us(percentile) as u64);
            let (count, mean) = (latencies.count(), latencies.mean_us());
            format!(
                " [{name}: Count={count}, Max={max}, Min={min}, Avg={mean:.2}, 50={p50}, 90={p90}, \
                 99={p99}, 99.9={p999}, 99.99={p9999}]"
            )
        };
        self.sections(tally).into_iter().map(describe).collect()
    }

    /// The latencies under each heading.
    pub fn latencies(&self, tally: &Tally) -> impl Iterator<Item = (String, Latencies)> {
        self.sections(tally).into_iter().map(|section| (section.name, section.latencies))
    }

    fn sections(&self, tally: &Tally) -> Vec<Section> {
        let mut sections = Vec::new();
        for metric in Metric::ALL {
            let has_returns = metric.is_request() || metric == Metric::Verify;
            let counts = Outcome::ALL.map(|outcome| (outcome, tally.count(metric, outcome)));
            let mut returns: Vec<_> =
                counts.into_iter().filter(|&(_, count)| has_returns && count > 0).collect();
            for &since in self.intervals {
                let is_second = since == Since::Intended && self.intervals.len() > 1;
                let prefix = if is_second { "Intended-" } else { "" };
                for (suffix, outcomes) in self.headings(metric) {
                    let latencies = tally.latencies(since, metric, &outcomes);
                    let returns = std::mem::take(&mut returns);
                    if latencies.count() > 0 || !returns.is_empty() {
                        let name = format!("{prefix}{}{suffix}", metric.name());
                        sections.push(Section { name, latencies, returns });
                    }
                }
            }
        }
        sections
    }

    /// Each suffix that `metric` is reported under, with the outcomes timed there.
    fn headings(&self, metric: Metric) -> Vec<(String, Vec<Outcome>)> {
        if !metric.is_request() {
            return vec![(String::new(), Outcome::ALL.to_vec())];
        }
        let together = Outcome::ALL.into_iter().skip(1).filter(|one| !self.apart.contains(one));
        let apart = self.apart.iter().map(|&one| (format!("-{}", one.name()), vec![one]));
        [(String::new(), vec![Outcome::Ok]), ("-FAILED".to_owned(), together.collect())]
            .into_iter()
            .chain(apart)
            .collect()
    }
}

struct Section {
    name: String,
    latencies: Latencies,
    returns: Vec<(Outcome, u64)>,
}

/// `95th` and `1st`, but `99.9`, as YCSB writes them.
fn ordinal(percentile: f64) -> String {
    let suffix = match percentile as u32 {
        _ if percentile.fract() != 0.0 => "",
        11..=13 => "th",
        whole if whole % 10 == 1 => "st",
        whole if whole % 10 == 2 => "nd",
        whole if whole % 10 == 3 => "rd",
        _ => "th",
    };
    format!("{percentile}{suffix}")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn report(properties: &str) -> String {
        let mut tally = Tally::default();
        for (outcome, micros) in [(Outcome::Ok, 2), (Outcome::Ok, 9), (Outcome::NotFound, 4)] {
            tally.record(Since::Start, Metric::Read, outcome, micros * 1000);
            tally.record(Since::Intended, Metric::Read, outcome, micros * 2000);
        }
        let elapsed = Duration::from_millis(1234);
        let results = Results { operations: 3, elapsed, tally, ..Results::default() };
        let mut out = Vec::new();
        let style = ReportStyle::from_properties(&mut Properties::of(properties)).unwrap();
        style.write(&results, &mut out).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn text_has_ycsb_s_lines() {
        let expected = "\
[OVERALL], RunTime(ms), 1234
[OVERALL], Throughput(ops/sec), 2.4
[READ], Operations, 2
[READ], AverageLatency(us), 5.5
[READ], MinLatency(us), 2
[READ], MaxLatency(us), 9
[READ], 50thPercentileLatency(us), 2
[READ], 95thPercentileLatency(us), 9
[READ], 99thPercentileLatency(us), 9
[READ], Return=OK, 2
[READ], Return=NOT_FOUND, 1
[READ-FAILED], Operations, 1
[READ-FAILED], AverageLatency(us), 4.0
[READ-FAILED], MinLatency(us), 4
[READ-FAILED], MaxLatency(us), 4
[READ-FAILED], 50thPercentileLatency(us), 4
[READ-FAILED], 95thPercentileLatency(us), 4
[READ-FAILED], 99thPercentileLatency(us), 4
";
        assert_eq!(report(""), expected);
    }

    #[test]
    fn ycsb_s_measurement_properties_shape_the_report() {
        for (properties, line) in [
            ("hdrhistogram.percentiles=1,99.9", "[READ], 1stPercentileLatency(us), 2\n"),
            ("hdrhistogram.percentiles=1,99.9", "[READ], 99.9PercentileLatency(us), 9\n"),
            ("reportlatencyforeacherror=true", "[READ-NOT_FOUND], Operations, 1\n"),
            ("latencytrackederrors=ERROR,NOT_FOUND", "[READ-NOT_FOUND], Operations, 1\n"),
            ("measurement.interval=intended", "[READ], MaxLatency(us), 18\n"),
            ("measurement.interval=both", "[Intended-READ], MaxLatency(us), 18\n"),
            ("measurement.interval=both", "[READ], MaxLatency(us), 9\n"),
        ] {
            assert!(report(properties).contains(line), "{properties}");
        }
    }

    #[test]
    fn json_has_the_same_figures() {
        let text = report("exporter=site.ycsb.measurements.exporter.JSONArrayMeasurementsExporter");
        let lines: Value = serde_json::from_str(&text).unwrap();
        assert_eq!(lines[2], json!({ "metric": "READ", "measurement": "Operations", "value": 2 }));
    }
}
