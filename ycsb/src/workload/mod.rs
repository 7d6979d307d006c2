//! YCSB's core workload: what to ask of the database, with no notion of time or threads.

mod builtin;
mod inserts;
mod key;
mod length;
mod mix;
mod record;
mod requests;
mod value;
mod zipfian;

use std::ops::Range;

use anyhow::{Context, Result, ensure};

pub(crate) use self::builtin::builtin;
pub(crate) use self::inserts::Inserts;
pub(crate) use self::key::KeyFormat;
pub(crate) use self::mix::Operation;
pub(crate) use self::record::merge;
pub(crate) use self::requests::Requests;
use self::{length::Length, mix::Mix, record::Schema};
use crate::properties::Properties;

/// Far beyond any real run, and low enough that sums of counts cannot overflow.
pub(crate) const MAX_COUNT: u64 = 1_000_000_000_000_000;

#[derive(Clone, Debug)]
pub(crate) struct Workload {
    pub record_count: u64,
    /// The records that this client loads and asks for.
    pub records: Range<u64>,
    pub keys: KeyFormat,
    pub schema: Schema,
    pub mix: Mix,
    pub requests: Requests,
    pub scan_length: Length,
    pub read_all_fields: bool,
    pub write_all_fields: bool,
    /// How many reads go to the database in one call.
    pub read_batch_size: usize,
}

impl Workload {
    /// `operations` is how many the run will make, or 0 if that is not known.
    pub fn from_properties(properties: &mut Properties, operations: u64) -> Result<Self> {
        properties.parsed("workload", |class| match class.rsplit('.').next() {
            Some("CoreWorkload") => Ok(()),
            _ => Err("only YCSB's CoreWorkload is implemented"),
        })?;
        let record_count = properties.integer("recordcount", 1..=MAX_COUNT)?;
        let record_count = record_count
            .context("recordcount is not set: name a workload with -P, or add -p recordcount=N")?;
        let start = properties.integer("insertstart", 0..=record_count - 1)?.unwrap_or(0);
        let count = properties.integer("insertcount", 1..=MAX_COUNT)?;
        let count = count.unwrap_or(record_count - start);
        ensure!(
            start + count <= record_count,
            "insertstart={start} plus insertcount={count} is above recordcount={record_count}"
        );
        let records = start..start + count;
        let mix = Mix::from_properties(properties)?;
        let inserts = operations as f64 * mix.share(Operation::Insert);
        Ok(Self {
            record_count,
            keys: KeyFormat::from_properties(properties)?,
            schema: Schema::from_properties(properties)?,
            requests: Requests::from_properties(
                properties,
                records.clone(),
                record_count,
                inserts,
            )?,
            scan_length: Length::of_scans(properties)?,
            read_all_fields: properties.flag("readallfields")?.unwrap_or(true),
            write_all_fields: properties.flag("writeallfields")?.unwrap_or(false),
            read_batch_size: properties.integer("readbatchsize", 1..=4096)?.unwrap_or(1) as usize,
            records,
            mix,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn built_in_workloads_have_ycsb_s_mixes() {
        use Operation::*;
        for (name, shares) in [
            ("workloada", [0.5, 0.5, 0.0, 0.0, 0.0]),
            ("workloadb", [0.95, 0.05, 0.0, 0.0, 0.0]),
            ("workloadc", [1.0, 0.0, 0.0, 0.0, 0.0]),
            ("workloadd", [0.95, 0.0, 0.05, 0.0, 0.0]),
            ("workloade", [0.0, 0.0, 0.05, 0.95, 0.0]),
            ("workloadf", [0.5, 0.0, 0.0, 0.0, 0.5]),
        ] {
            let mut properties = Properties::default();
            properties.read(&builtin(name).unwrap(), name).unwrap();
            let workload = Workload::from_properties(&mut properties, 0).unwrap();
            let operations = [Read, Update, Insert, Scan, ReadModifyWrite];
            assert_eq!(operations.map(|operation| workload.mix.share(operation)), shares, "{name}");
            match workload.requests {
                Requests::Latest { .. } => assert_eq!(name, "workloadd"),
                Requests::Zipfian { .. } => assert_ne!(name, "workloadd"),
                other => panic!("{name} draws from {other:?}"),
            }
            assert_eq!(workload.scan_length.max(), if name == "workloade" { 100 } else { 1000 });
        }
    }

    #[test]
    fn impossible_values_are_refused_by_name() {
        for (given, named) in [
            ("recordcount=0", "recordcount"),
            ("recordcount=1,000", "recordcount"),
            ("insertstart=10", "insertstart"),
            ("insertstart=5 insertcount=6", "insertcount"),
            ("readproportion=-0.1", "readproportion"),
            ("readproportion=0 updateproportion=0", "scanproportion"),
            ("requestdistribution=normal", "requestdistribution"),
            ("hotspotdatafraction=1.5", "hotspotdatafraction"),
            ("requestdistribution=exponential exponential.percentile=100", "percentile"),
            ("fieldcount=0", "fieldcount"),
            ("fieldlength=2000000000", "fieldlength"),
            ("fieldlengthdistribution=uniform minfieldlength=101", "minfieldlength"),
            ("fieldlengthdistribution=uniform dataintegrity=true", "dataintegrity"),
            ("fieldlengthdistribution=histogram fieldlengthhistogram=/", "fieldlengthhistogram"),
            ("minscanlength=9 maxscanlength=8", "maxscanlength"),
            ("readallfields=yes", "readallfields"),
            ("insertorder=sorted", "insertorder"),
            ("readbatchsize=0", "readbatchsize"),
            ("workload=site.ycsb.workloads.TimeSeriesWorkload", "workload"),
        ] {
            let mut properties = Properties::of(&format!("recordcount=10 {given}"));
            let error = Workload::from_properties(&mut properties, 0).unwrap_err().to_string();
            assert!(error.contains(named), "{given}: {error}");
        }
    }
}
