//! Gathering the figures of every part.

use super::Engine;
use crate::base::placement::ValuePlacement;
use crate::base::stats::{CompactionStats, NamespaceStats, Stats};
use crate::parts::catalog::Family;

impl Engine {
    pub fn stats(&self) -> Stats {
        let families = self.families();
        let sum = |property| families.iter().map(|it| it.column.number(property)).sum::<u64>();
        let running_flushes = self.rocks.number(c"rocksdb.num-running-flushes");
        let running_compactions = self.rocks.number(c"rocksdb.num-running-compactions");
        let due = sum(c"rocksdb.compaction-pending") + sum(c"rocksdb.mem-table-flush-pending");
        let (stalls, stalled_time, stalled) = self.events.stalls();
        Stats {
            sequence: self.sequence(),
            error: self.health().err().map(|error| error.to_string()),
            snapshots: self.rocks.number(c"rocksdb.num-snapshots"),
            watchers: self.feed.watchers(),
            memory: self.memory.stats(),
            record_cache: self.records.stats(),
            compaction: CompactionStats {
                busy: running_flushes + running_compactions + due > 0
                    || self.upkeep.is_moving_values(),
                running_flushes,
                running_compactions,
                pending_bytes: sum(c"rocksdb.estimate-pending-compaction-bytes"),
                stalled,
                stalls,
                stalled_micros: stalled_time.as_micros() as u64,
            },
            upkeep: self.upkeep.stats(),
            namespaces: self.namespaces().iter().map(|it| self.of_namespace(it)).collect(),
            fs: self.fs.stats(),
        }
    }

    fn of_namespace(&self, family: &Family) -> NamespaceStats {
        let census = family.census();
        NamespaceStats {
            name: family.name.clone(),
            ttl: family.ttl,
            estimated_keys: family.column.number(c"rocksdb.estimate-num-keys"),
            table_bytes: census.table_bytes,
            blob_bytes: family.column.blob_bytes(),
            dead_blob_bytes: family.column.number(c"rocksdb.live-blob-file-garbage-size"),
            values: self.upkeep.placement(family).unwrap_or(ValuePlacement::Inline),
            separates_values: family.layout().separates,
            memtable_bytes: family.column.number(c"rocksdb.cur-size-all-mem-tables"),
        }
    }
}
