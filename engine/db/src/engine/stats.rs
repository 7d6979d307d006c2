//! Gathering the figures of every part.

use super::Engine;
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
            sequence: self.rocks.sequence(),
            error: self.health().err().map(|error| error.to_string()),
            snapshots: self.rocks.number(c"rocksdb.num-snapshots"),
            watchers: self.feed.watchers(),
            memory: self.memory.stats(),
            record_cache: self.records.stats(),
            compaction: CompactionStats {
                busy: running_flushes + running_compactions + due > 0,
                running_flushes,
                running_compactions,
                pending_bytes: sum(c"rocksdb.estimate-pending-compaction-bytes"),
                stalled,
                stalls,
                stalled_micros: stalled_time.as_micros() as u64,
            },
            upkeep: self.upkeep.stats(),
            namespaces: families.iter().map(|family| of_namespace(family)).collect(),
            fs: self.fs.stats(),
        }
    }
}

fn of_namespace(family: &Family) -> NamespaceStats {
    let census = family.census();
    NamespaceStats {
        name: family.name.clone(),
        ttl: family.ttl,
        estimated_keys: census.keys,
        table_bytes: census.table_bytes,
        memtable_bytes: family.column.number(c"rocksdb.cur-size-all-mem-tables"),
    }
}
