//! Tells a torn end of a write-ahead log or MANIFEST from damage, and salvages a damaged log.
//!
//! RocksDB cannot tell them apart: depending on its mode it drops everything after either or
//! refuses both, and it skips a zeroed header or a bad length in the last block without a word.
//! Damage is whatever has a valid record after it, or is whole but for its length.

use std::path::{Path, PathBuf};

use crc_fast::CrcAlgorithm::Crc32Iscsi;
use tierkv_fs::Fs;

use crate::base::error::{Error, ErrorKind, Result};
use crate::parts::files;

/// A log is a series of blocks, and no fragment of a record crosses from one to the next.
const BLOCK: usize = 32 << 10;

/// Checksum, length and type. In a recycled log, the log's number follows.
const HEADER: usize = 7;
const RECYCLED_HEADER: usize = 11;

/// Types of fragment.
const FULL: u8 = 1;
const FIRST: u8 = 2;
const MIDDLE: u8 = 3;
const RECYCLED_FIRST: u8 = 6;
const RECYCLED_MIDDLE: u8 = 7;
const COMPRESSION: u8 = 9;

/// What a log holds.
#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// Where the last whole record ends, of those before any fault.
    pub intact_bytes: u64,
    /// Something other than a whole record comes before the end of the file.
    pub has_fault: bool,
    /// That is no torn write.
    pub is_damaged: bool,
    /// It is recycled, and may end in what it held before, or compressed, and hides its numbers.
    is_opaque: bool,
    is_inside_record: bool,
    /// The sequence number of the first write, and the one after those that are intact.
    first_sequence: Option<u64>,
    next_sequence: Option<u64>,
    /// What `next_sequence` becomes when the present record ends.
    after_record: Option<u64>,
}

pub(crate) struct Log {
    pub number: u64,
    pub path: PathBuf,
    pub survey: Survey,
}

/// Surveys each log in `dir`, oldest first.
pub(super) fn survey_all(fs: &Fs, dir: &Path) -> Result<Vec<Log>> {
    let mut logs = Vec::new();
    for name in files::list(fs, dir)? {
        let Some(number) = name.strip_suffix(".log").and_then(|stem| stem.parse().ok()) else {
            continue;
        };
        let path = dir.join(name);
        logs.push(Log { number, survey: Survey::of_file(fs, &path, number)?, path });
    }
    logs.sort_by_key(|log| log.number);
    Ok(logs)
}

/// The first log that has lost writes from before others that remain.
pub(super) fn first_damaged(logs: &[Log]) -> Option<usize> {
    (0..logs.len()).find(|&index| {
        let survey = &logs[index].survey;
        let expected = logs[..=index].iter().rev().find_map(|log| log.survey.next_sequence);
        let next = logs[index + 1..].iter().find_map(|log| log.survey.first_sequence);
        // A torn log that an earlier recovery kept is continued by the next one without a gap.
        let leaves_gap = next.is_some() && next != expected;
        survey.is_damaged || (survey.has_fault && !survey.is_opaque && leaves_gap)
    })
}

/// RocksDB would stop at the damage, and delete every table that the rest of the MANIFEST names.
pub(super) fn check_manifest(fs: &Fs, dir: &Path) -> Result<()> {
    let current = files::read_text(fs, &dir.join("CURRENT"))?;
    // RocksDB reports a CURRENT that names no MANIFEST.
    let Some(name) = files::list(fs, dir)?.into_iter().find(|name| name == current.trim()) else {
        return Ok(());
    };
    let path = dir.join(name);
    let Survey { is_damaged: true, intact_bytes, .. } = Survey::of_file(fs, &path, 0)? else {
        return Ok(());
    };
    let message = format!("{path:?} is damaged after byte {intact_bytes}. Restore a backup");
    Err(Error::new(ErrorKind::Corruption, message))
}

/// Cuts the logs at the damage. What is cut off is kept beside them, in `*.damaged`.
pub(super) fn salvage(fs: &Fs, dir: &Path, logs: &[Log]) -> Result<()> {
    let aside = |log: &Log| log.path.with_extension("damaged");
    let (first, later) = (&logs[0], &logs[1..]);
    // The later logs go first: if this is cut short, the damage is still there to be found.
    for log in later {
        fs.rename(&log.path, aside(log))?;
    }
    fs.sync_dir(dir)?;
    let prefix = first.path.with_extension("salvaged");
    files::copy(fs, &first.path, &aside(first), fs.metadata(&first.path)?.len, &mut |_| Ok(()))?;
    files::copy(fs, &first.path, &prefix, first.survey.intact_bytes, &mut |_| Ok(()))?;
    fs.rename(&prefix, &first.path)?;
    fs.sync_dir(dir)?;
    let (log, kept_bytes) = (&first.path, first.survey.intact_bytes);
    tracing::warn!(?log, kept_bytes, later_logs = later.len(), "salvaged a damaged log");
    Ok(())
}

impl Survey {
    fn of_file(fs: &Fs, path: &Path, log: u64) -> Result<Self> {
        let file = fs.open(path)?;
        let (mut survey, mut block, mut offset) = (Self::default(), vec![0; BLOCK], 0);
        while !survey.is_damaged
            && let length @ 1.. = file.read_at(&mut block, offset)?
        {
            survey.add_block(&block[..length], offset, log);
            offset += length as u64;
        }
        survey.has_fault |= survey.is_inside_record;
        Ok(survey)
    }

    fn add_block(&mut self, block: &[u8], offset: u64, log: u64) {
        let mut at = 0;
        while at < block.len() && !self.is_damaged {
            let rest = &block[at..];
            match fragment(rest, log) {
                Some(_) if self.has_fault => self.is_damaged = true,
                Some((header, size)) => {
                    at += size;
                    self.is_opaque |= header == RECYCLED_HEADER || rest[HEADER - 1] == COMPRESSION;
                    self.add_fragment(rest[HEADER - 1], &rest[header..size], offset + at as u64);
                }
                // The writer pads a block whose rest is too short for a header.
                None if BLOCK - at < RECYCLED_HEADER && rest.iter().all(|&it| it == 0) => return,
                None if self.has_fault => at += 1,
                None => {
                    self.has_fault = true;
                    self.is_damaged = has_wrong_length(rest);
                    // A fragment that the end of the file cuts short holds users' bytes, which may
                    // look like anything. Only its own checksum can show that its length is wrong.
                    if is_cut_short(rest, BLOCK - at) {
                        self.is_damaged |= hides_next_fragment(rest, log);
                        return;
                    }
                }
            }
        }
    }

    fn add_fragment(&mut self, kind: u8, payload: &[u8], end: u64) {
        if matches!(kind, FULL | FIRST) {
            // A batch begins with its sequence number and its count of operations.
            let batch = payload.split_first_chunk().and_then(|(first, rest)| {
                Some((u64::from_le_bytes(*first), u32::from_le_bytes(*rest.first_chunk()?)))
            });
            self.first_sequence =
                self.first_sequence.or(batch.filter(|it| it.1 > 0).map(|it| it.0));
            self.after_record = batch.map(|(first, count)| first.wrapping_add(count.into()));
        }
        self.is_inside_record = matches!(kind, FIRST | MIDDLE | RECYCLED_FIRST | RECYCLED_MIDDLE);
        if !self.is_inside_record {
            (self.intact_bytes, self.next_sequence) = (end, self.after_record);
        }
    }
}

fn stated_size(bytes: &[u8]) -> Option<(usize, usize)> {
    let &[_, _, _, _, low, high, kind] = bytes.first_chunk()?;
    let header = match kind {
        1..=4 | 9 | 10 | 130 => HEADER,
        5..=8 | 11 | 131 => RECYCLED_HEADER,
        _ => return None,
    };
    Some((header, header + usize::from(u16::from_le_bytes([low, high]))))
}

/// The size of the header of the valid fragment that `bytes` begins with, and of all of it.
fn fragment(bytes: &[u8], log: u64) -> Option<(usize, usize)> {
    let (header, size) = stated_size(bytes)?;
    let whole = bytes.get(..size)?;
    // A recycled file ends where the records of its former life begin.
    let ours = header == HEADER || whole[HEADER..header] == (log as u32).to_le_bytes();
    (ours && checksum_matches(whole)).then_some((header, size))
}

fn checksum_matches(fragment: &[u8]) -> bool {
    let crc = crc_fast::checksum(Crc32Iscsi, &fragment[HEADER - 1..]) as u32;
    fragment[..4] == crc.rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}

/// Whether `bytes` is one fragment but for its length, which the checksum leaves out.
fn has_wrong_length(bytes: &[u8]) -> bool {
    stated_size(bytes).is_some_and(|(_, size)| size != bytes.len() && checksum_matches(bytes))
}

fn is_cut_short(bytes: &[u8], room_in_block: usize) -> bool {
    stated_size(bytes).is_some_and(|(_, size)| bytes.len() < size && size <= room_in_block)
}

fn hides_next_fragment(bytes: &[u8], log: u64) -> bool {
    (HEADER..bytes.len())
        .any(|at| fragment(&bytes[at..], log).is_some() && checksum_matches(&bytes[..at]))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A log as RocksDB writes it, and where each record ends.
    fn written(values: &[Vec<u8>]) -> (Vec<u8>, Vec<usize>) {
        let dir = tempfile::tempdir().unwrap();
        let db = rocksdb::DB::open_default(dir.path()).unwrap();
        let mut paths = std::fs::read_dir(dir.path()).unwrap().map(|entry| entry.unwrap().path());
        let path = paths.find(|path| path.extension().is_some_and(|it| it == "log")).unwrap();
        let put = |value| {
            db.put("key", value).unwrap();
            path.metadata().unwrap().len() as usize
        };
        let ends = values.iter().map(put).collect();
        (std::fs::read(path).unwrap(), ends)
    }

    fn survey(log: &[u8]) -> Survey {
        let mut survey = Survey::default();
        for (index, block) in log.chunks(BLOCK).enumerate() {
            survey.add_block(block, (index * BLOCK) as u64, 4);
        }
        survey
    }

    fn verdict(log: &[u8]) -> (u64, bool, bool) {
        let Survey { intact_bytes, has_fault, is_damaged, .. } = survey(log);
        (intact_bytes, has_fault, is_damaged)
    }

    fn intact_before(ends: &[usize], at: usize) -> u64 {
        ends.iter().rfind(|&&end| end <= at).map_or(0, |&end| end as u64)
    }

    #[test]
    fn a_log_cut_anywhere_is_not_damaged_even_if_a_value_holds_a_log() {
        let (inner, _) = written(&vec![vec![1; 20]; 8]);
        let (log, ends) = written(&[vec![7; BLOCK - 200], inner.clone(), inner]);
        for cut in BLOCK - 300..=log.len() {
            let survey = survey(&log[..cut]);
            assert!(!survey.is_damaged, "cut at {cut}");
            assert_eq!(survey.intact_bytes, intact_before(&ends, cut));
        }
    }

    #[test]
    fn any_flipped_bit_before_the_last_record_or_in_its_length_is_damage() {
        let (log, ends) = written(&vec![vec![7; 30]; 6]);
        for bit in (0..ends[4] * 8).chain((ends[4] + 4) * 8..(ends[4] + 6) * 8) {
            let mut damaged = log.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(verdict(&damaged), (intact_before(&ends, bit / 8), true, true), "bit {bit}");
        }
    }

    #[test]
    fn zeros_are_damage_in_the_middle_and_a_torn_write_at_the_end() {
        let (mut log, ends) = written(&vec![vec![7; 300]; 6]);
        log[ends[1]..ends[3]].fill(0);
        assert!(survey(&log).is_damaged);
        log[ends[1]..].fill(0);
        assert_eq!(verdict(&log), (ends[1] as u64, true, false));
    }
}
