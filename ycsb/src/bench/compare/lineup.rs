//! Which rows run, which of them share a process, and against which sides.

use clap::{Args, ValueEnum};

use super::rows::Row::{self, *};
use super::sides::Side::{self, *};

/// Each line has rows that share a process and a warm-up, in the order in which they run, and then
/// the peers that are likely to be strongest on them.
const LINEUP: &[(&[Row], &[Side])] = &[
    (&[MemoryC, MemoryB], &[RowCacheDirect]),
    (&[MemoryA, MemoryF], &[Mmap, BlobDirect]),
    (&[MemoryD], &[Mmap, BlobDirect]),
    (&[MemoryE], &[BlockCacheDirect]),
    (&[DiskC, DiskBatch, DiskB], &[RowCacheDirect, BlobDirect]),
    (&[DiskA, DiskF], &[BlobDirect]),
    (&[DiskD], &[BlobDirect]),
    (&[DiskE], &[BlockCacheDirect]),
    (&[Load1], &[BlobDirect]),
    (&[Load16], &[BlobDirect]),
    (&[Load1Kb], &[BlobDirect, FjallBlob]),
    (&[Load16Kb], &[BlobDirect, FjallBlob]),
    (&[Overwrite], &[BlobDirect]),
    (&[SmallLoad], &[BlockCacheDirect, Fjall, Lmdb]),
    (&[SmallA], &[Mmap, Fjall, Lmdb]),
    (&[SmallE], &[BlockCacheDirect, Fjall, Lmdb]),
    (&[Sync1, Sync16, Sync64], &[BlobDirect]),
    (&[UncappedOpened, UncappedWarm], &[Mmap, Blob]),
];

const DEFAULT_ROWS: &[Row] = &[MemoryA, MemoryC, DiskC, DiskBatch];

#[derive(Debug, Default, Args)]
pub(super) struct Lineup {
    /// Run every row, against every side
    #[arg(long)]
    full: bool,
    /// Run every row, against its usual sides
    #[arg(long)]
    all_rows: bool,
    /// The rows, with commas between [default: memory-a,memory-c,disk-c,disk-batch]
    #[arg(long, value_name = "ROW", value_delimiter = ',')]
    rows: Vec<Row>,
    /// The sides, with commas between [default: tierkv, and each row's strongest peers]
    #[arg(long, value_name = "SIDE", value_delimiter = ',')]
    sides: Vec<Side>,
    /// Add tierkv without its record cache, and stock without its row cache to hold it against
    #[arg(long)]
    record_cache_off: bool,
}

/// Rows that one process measures in turn, once for each side and round. Neither list is empty.
pub(super) struct Group {
    pub rows: Vec<Row>,
    pub sides: Vec<Side>,
}

impl Lineup {
    pub fn groups(&self) -> Vec<Group> {
        let groups = LINEUP.iter().filter_map(|(rows, peers)| {
            let rows: Vec<_> = rows.iter().copied().filter(|row| self.has_row(row)).collect();
            Some(Group { sides: self.sides_of(*rows.first()?, peers), rows })
        });
        groups.collect()
    }

    fn has_row(&self, row: &Row) -> bool {
        match self.rows.as_slice() {
            [] => self.full || self.all_rows || DEFAULT_ROWS.contains(row),
            picked => picked.contains(row),
        }
    }

    fn sides_of(&self, row: Row, peers: &[Side]) -> Vec<Side> {
        // Beyond memory LMDB writes a random page for each record, which would take hours.
        let is_feasible = |side: &Side| *side != Lmdb || !row.shape().setting.exceeds_memory();
        let mut sides = match self.sides.as_slice() {
            [] if self.full => Side::value_variants().iter().copied().filter(is_feasible).collect(),
            [] => [&[Tierkv], peers].concat(),
            picked => picked.to_vec(),
        };
        if self.record_cache_off {
            sides.push(NoRecordCache);
            if !sides.iter().any(|side| side.is_stock_without_row_cache()) {
                sides.push(BlockCacheDirect);
            }
        }
        sides.sort();
        sides.dedup();
        sides
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_runs_once_beside_rows_with_the_same_data() {
        let groups = Lineup { all_rows: true, ..Lineup::default() }.groups();
        let mut rows: Vec<_> = groups.iter().flat_map(|group| group.rows.clone()).collect();
        rows.sort();
        assert_eq!(rows, Row::value_variants());
        let data = |row: &Row| (row.shape().setting, row.shape().record);
        for Group { rows, .. } in groups {
            assert!(rows.iter().all(|row| data(row) == data(&rows[0])), "{rows:?}");
        }
    }

    #[test]
    fn without_its_record_cache_tierkv_always_has_a_peer_without_a_row_cache() {
        let rows = vec![MemoryC, DiskA];
        let groups = Lineup { rows, record_cache_off: true, ..Lineup::default() }.groups();
        assert_eq!(groups[0].sides, [Tierkv, NoRecordCache, BlockCacheDirect, RowCacheDirect]);
        assert_eq!(groups[1].sides, [Tierkv, NoRecordCache, BlobDirect]);
    }
}
