//! A record as one value: each field's name and then its contents, both after a four-byte
//! big-endian length. YCSB's RocksDB binding stores records the same way.

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::length::Length;
use super::value;
use crate::properties::Properties;

const MAX_RECORD_BYTES: u64 = 256 << 20;

/// Stored bytes that are not a record.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the stored value is not a YCSB record")]
pub(crate) struct NotARecord;

/// What the records of a workload look like.
#[derive(Clone, Debug)]
pub(crate) struct Schema {
    names: Vec<Vec<u8>>,
    length: Length,
    /// Whether contents are a function of key and field, so that reads can be verified.
    pub verifiable: bool,
}

impl Schema {
    pub fn from_properties(properties: &mut Properties) -> Result<Self> {
        let count = properties.integer("fieldcount", 1..=100_000)?.unwrap_or(10);
        let prefix = properties.take("fieldnameprefix").map_or("field".into(), |given| given.value);
        let length = Length::of_fields(properties)?;
        let verifiable = properties.flag("dataintegrity")?.unwrap_or(false);
        ensure!(
            !verifiable || matches!(length, Length::Constant(_)),
            "dataintegrity=true needs fieldlengthdistribution=constant"
        );
        ensure!(
            length.max().saturating_add(prefix.len() as u64) <= MAX_RECORD_BYTES / count,
            "fieldcount={count} times a fieldlength of {} is above the 256 MiB that a record may be",
            length.max()
        );
        let names = (0..count).map(|field| format!("{prefix}{field}").into_bytes()).collect();
        Ok(Self { names, length, verifiable })
    }

    pub fn draw_field(&self, rng: &mut Rng) -> usize {
        rng.usize(..self.names.len())
    }

    /// Replaces the contents of `out` with a new record, or with just `only` of its fields.
    pub fn build(&self, key: &[u8], only: Option<usize>, rng: &mut Rng, out: &mut Vec<u8>) {
        out.clear();
        for name in self.select(only) {
            let length = self.length.draw(rng);
            out.extend_from_slice(&(name.len() as u32).to_be_bytes());
            out.extend_from_slice(name);
            out.extend_from_slice(&(length as u32).to_be_bytes());
            if self.verifiable {
                value::append_derived(key, name, length, out);
            } else {
                value::append_random(rng, length, out);
            }
        }
    }

    /// Whether `stored` has every field, or `only` that one, with the contents derived from `key`.
    pub fn verify(
        &self,
        key: &[u8],
        stored: &[u8],
        only: Option<usize>,
        scratch: &mut Vec<u8>,
    ) -> bool {
        let mut rest = stored;
        self.select(only).iter().all(|name| {
            scratch.clear();
            value::append_derived(key, name, self.length.max() as usize, scratch);
            // Fields are nearly always in order, but Java's bindings store them in any.
            let found = [rest, stored].into_iter().find_map(|part| find(part, name).ok()?);
            found.is_some_and(|field| {
                rest = field.after;
                field.contents == scratch.as_slice()
            })
        })
    }

    fn select(&self, only: Option<usize>) -> &[Vec<u8>] {
        only.map_or(&self.names, |field| &self.names[field..=field])
    }
}

/// Replaces the contents of `out` with `stored` after `change`, a record of one field.
pub(crate) fn merge(stored: &[u8], change: &[u8], out: &mut Vec<u8>) -> Result<(), NotARecord> {
    let (name, _) = split_item(change)?;
    let (before, after) = match find(stored, name)? {
        Some(field) => (field.before, field.after),
        None => (stored, &[][..]),
    };
    out.clear();
    [before, change, after].iter().for_each(|part| out.extend_from_slice(part));
    Ok(())
}

struct Field<'a> {
    before: &'a [u8],
    contents: &'a [u8],
    after: &'a [u8],
}

fn find<'a>(record: &'a [u8], wanted: &[u8]) -> Result<Option<Field<'a>>, NotARecord> {
    let mut rest = record;
    while !rest.is_empty() {
        let (name, after_name) = split_item(rest)?;
        let (contents, after) = split_item(after_name)?;
        if name == wanted {
            let before = &record[..record.len() - rest.len()];
            return Ok(Some(Field { before, contents, after }));
        }
        rest = after;
    }
    Ok(None)
}

fn split_item(bytes: &[u8]) -> Result<(&[u8], &[u8]), NotARecord> {
    let (length, rest) = bytes.split_first_chunk().ok_or(NotARecord)?;
    rest.split_at_checked(u32::from_be_bytes(*length) as usize).ok_or(NotARecord)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schema(properties: &str) -> Schema {
        Schema::from_properties(&mut Properties::of(properties)).unwrap()
    }

    fn build(schema: &Schema, key: &[u8], only: Option<usize>) -> Vec<u8> {
        let mut record = Vec::new();
        schema.build(key, only, &mut Rng::with_seed(1), &mut record);
        record
    }

    #[test]
    fn the_layout_is_that_of_ycsb_s_rocksdb_binding() {
        let schema = schema("fieldcount=2 fieldlength=3 fieldnameprefix=f dataintegrity=true");
        assert_eq!(
            build(&schema, b"k", None),
            b"\0\0\0\x02f0\0\0\0\x03k:f\0\0\0\x02f1\0\0\0\x03k:f"
        );
    }

    #[test]
    fn an_update_replaces_one_field_or_adds_it() {
        let stored = b"\0\0\0\x01a\0\0\0\x011\0\0\0\x01b\0\0\0\x012";
        let mut out = Vec::new();
        merge(stored, b"\0\0\0\x01a\0\0\0\x0299", &mut out).unwrap();
        assert_eq!(out, b"\0\0\0\x01a\0\0\0\x0299\0\0\0\x01b\0\0\0\x012");
        let added = b"\0\0\0\x01c\0\0\0\0";
        merge(stored, added, &mut out).unwrap();
        assert_eq!(out, [&stored[..], added].concat());
        assert_eq!(merge(b"plain text", added, &mut out), Err(NotARecord));
    }

    #[test]
    fn verification_notices_any_changed_or_missing_byte() {
        let schema = schema("fieldcount=3 fieldlength=20 dataintegrity=true");
        let good = build(&schema, b"user1", None);
        let verify = |key: &[u8], stored: &[u8]| schema.verify(key, stored, None, &mut Vec::new());
        assert!(verify(b"user1", &good));
        assert!(!verify(b"user2", &good));
        for place in 0..good.len() {
            let mut bad = good.clone();
            bad[place] ^= 1;
            assert!(!verify(b"user1", &bad), "byte {place}");
            assert!(!verify(b"user1", &good[..place]), "cut at {place}");
        }
    }

    #[test]
    fn verification_takes_fields_in_any_order() {
        let schema = schema("fieldcount=3 dataintegrity=true");
        let stored = [2, 0, 1].map(|field| build(&schema, b"k", Some(field))).concat();
        assert!(schema.verify(b"k", &stored, None, &mut Vec::new()));
        assert!(schema.verify(b"k", &stored, Some(1), &mut Vec::new()));
    }
}
