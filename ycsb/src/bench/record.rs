//! The sizes of record that the benchmarks use.

/// `user` and a hash, which nearly always has 19 digits.
const KEY_BYTES: u64 = 23;
/// The name `field0` and two lengths.
const FIELD_OVERHEAD: u64 = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Record {
    /// A value of 100 bytes.
    Small,
    /// YCSB's own ten fields of 100 bytes.
    Usual,
    /// A value of 16 KiB.
    Large,
}

impl Record {
    const fn value_bytes(self) -> u64 {
        match self {
            Self::Small => 100,
            Self::Usual => 10 * (100 + FIELD_OVERHEAD),
            Self::Large => 16 << 10,
        }
    }

    /// The key and the value.
    pub const fn bytes(self) -> u64 {
        KEY_BYTES + self.value_bytes()
    }

    /// What it takes in a table, with its share of index and filter.
    pub const fn stored_bytes(self) -> u64 {
        self.bytes() + 17
    }

    /// The workload's properties. An update of a record's only field has nothing to read first.
    pub fn properties(self) -> String {
        let length = self.value_bytes() - FIELD_OVERHEAD;
        match self {
            Self::Usual => String::new(),
            _ => format!("fieldcount=1 fieldlength={length} writeallfields=true"),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Small => "100 B",
            Self::Usual => "1 KB",
            Self::Large => "16 KB",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::properties::Properties;
    use crate::workload::Workload;

    #[test]
    fn the_driver_makes_records_of_the_stated_size() {
        for record in [Record::Small, Record::Usual, Record::Large] {
            let mut properties = Properties::of(&format!("recordcount=1 {}", record.properties()));
            let workload = Workload::from_properties(&mut properties, 0).unwrap();
            let (mut key, mut value) = (Vec::new(), Vec::new());
            workload.keys.write(0, &mut key);
            workload.schema.build(&key, None, &mut fastrand::Rng::with_seed(1), &mut value);
            assert_eq!((key.len() + value.len()) as u64, record.bytes());
        }
    }
}
