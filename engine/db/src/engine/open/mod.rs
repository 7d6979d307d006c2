//! Opening a database: check, attach, recover, assemble.

mod logs;
mod origin;
mod preflight;
mod saved_options;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;
use rocksdb::DBRecoveryMode;
use tierkv_fs::Fs;

pub(crate) use self::origin::WayBack;
pub(crate) use self::preflight::{LogState, exists, inspect};
use crate::base::error::{Error, ErrorKind, Result};
use crate::engine::backup::destination::refuse_unfinished_copy;
use crate::engine::upkeep::{Subject, Upkeep, UpkeepThreads};
use crate::engine::{Engine, member};
use crate::env::{Env, check_linked_version};
use crate::options::{Configuration, Options};
use crate::parts::catalog::Catalog;
use crate::parts::combiner::Combiner;
use crate::parts::memory::{Consumers, Governor, Memory, Plan};
use crate::parts::recent_writes::RecentWrites;
use crate::parts::records::RecordCache;
use crate::parts::sequence::{Numbering, Start};
use crate::parts::visibility::{Visibility, Visible};
use crate::parts::watch::Feed;
use crate::parts::writer::Writer;
use crate::rocks::{Events, Mode, Rocks};

/// Only ever counted up, so no ordering is needed.
static INSTANCES: AtomicU64 = AtomicU64::new(0);

/// Checks the options and starts a file layer. It touches no directory.
pub(crate) fn prepare(options: &Options) -> Result<(Plan, Configuration, Env)> {
    let plan = options.plan()?;
    check_linked_version()?;
    let configuration = Configuration::new(options, &plan)?;
    Ok((plan, configuration, Env::new(options.fs_options(&plan)?)?))
}

pub(crate) fn open(dir: &Path, options: &Options) -> Result<Engine> {
    let (plan, mut configuration, env) = prepare(options)?;
    let fs = env.fs().clone();
    if dir.as_os_str().is_empty() {
        return Err(Error::invalid("the database's path is empty"));
    }
    refuse_unfinished_copy(&fs, dir)?;
    if !options.create_if_missing {
        require_database(&fs, dir)?;
    }
    configuration.count_tables(&fs, dir);
    configuration.clock.load(&fs, dir)?;
    let is_member = member::is_member(&fs, dir)?;
    if is_member && !options.is_replica {
        return Err(member::refusal(dir));
    } else if is_member {
        // Until its position is known, compaction must take no key for expired.
        configuration.clock.lead(0, 0);
    }
    let needs_recovery = fs.needs_recovery(dir)?;
    let start = how_it_starts(&fs, dir, needs_recovery || options.salvage_logs)?;

    // After a crash of ours the ring holds the ends of the logs, so it has to be replayed first.
    let mut inspect = || {
        let findings = inspect(&env, dir, &mut configuration)?;
        if !options.salvage_logs {
            findings.logs.refuse_damage()?;
        }
        Ok::<_, Error>(findings)
    };
    let early = if needs_recovery { None } else { Some(inspect()?) };
    let attachment = fs.attach(dir)?;
    let findings = early.map_or_else(inspect, Ok)?;

    let mut rocks_options = configuration.database_options()?;
    rocks_options.create_if_missing(true);
    // RocksDB's default mode would take any damage for a torn write, and drop all that follows.
    rocks_options.set_wal_recovery_mode(match &findings.logs {
        LogState::Torn => DBRecoveryMode::PointInTime,
        _ => DBRecoveryMode::TolerateCorruptedTailRecords,
    });
    if let LogState::Damaged(damaged) = &findings.logs {
        logs::salvage(&fs, dir, damaged)?;
    }
    let way_back = findings.origin.record(&fs, dir)?;
    let events = Events::listen(&mut rocks_options, &env, env.ledger.full_flush.clone());
    let (rocks, columns) =
        Rocks::open(dir, &env, rocks_options, &findings.families, Mode::ReadWrite)?;

    // Logs that outlive the opening would seem to have a gap where the sequence numbers skip.
    if configuration.is_set_by_user("avoid_flush_during_recovery") {
        rocks.flush(&columns)?;
    }

    let mut catalog = Catalog::default();
    for ((name, layout), column) in findings.names.into_iter().zip(columns) {
        catalog.insert(name, column, layout, 0);
    }
    let catalog = Arc::new(RwLock::new(catalog));
    let visible = Visible::default();
    let records = Arc::new(RecordCache::new(options.record_cache, visible.clone()));
    let (clock, hot_keys) = (configuration.clock.clone(), configuration.hot_keys.clone());
    let feed =
        Feed::new(configuration.watch_history(), rocks.sequence(), clock.clone(), visible.clone());
    let recent_writes = RecentWrites::new(visible.clone());
    let consumers = Consumers {
        recent_writes: recent_writes.clone(),
        fs: fs.clone(),
        records: records.clone(),
        feed: feed.clone(),
        memtables: configuration.memtables.clone(),
        blocks: configuration.blocks.clone(),
        ring: attachment.ring(),
        tier_pages: fs.stats().tier.map_or(0, |tier| tier.capacity_pages),
    };
    let memory = Memory::new(plan.budget, options.whole_process, consumers);
    let upkeep = Upkeep::new(Subject {
        catalog: catalog.clone(),
        configuration: configuration.into(),
        rocks: rocks.clone(),
        events: events.clone(),
        ledger: env.ledger.clone(),
        memory: memory.clone(),
        clock: clock.clone(),
        fs: fs.clone(),
        ring: attachment.ring(),
        dir: dir.to_owned(),
    });
    let counted = upkeep.clone();
    let engine = Engine {
        _governor: Governor::start(memory.clone(), move || counted.census())?,
        upkeep_threads: UpkeepThreads::start(&upkeep)?,
        upkeep,
        catalog,
        numbering: Numbering::new(start, rocks.sequence()),
        visibility: Visibility::new(rocks.clone(), visible),
        rocks,
        ring: attachment.ring(),
        recent_writes,
        way_back,
        attachment: Some(attachment),
        instance: INSTANCES.fetch_add(1, Relaxed),
        dir: dir.to_owned(),
        limits: options.limits,
        sync_every_write: options.sync,
        fs,
        combiner: Combiner::new(Writer::new()),
        admission: Default::default(),
        backing_up: Default::default(),
        records,
        hot_keys,
        feed,
        clock,
        memory,
        events,
        read_threads: Default::default(),
        ledger: env.ledger.clone(),
        positions: options.is_replica.then(Default::default),
    };
    engine.take_up_membership(is_member)?;
    Ok(engine)
}

fn how_it_starts(fs: &Fs, dir: &Path, may_have_lost_writes: bool) -> Result<Start> {
    if !fs.exists(dir.join("CURRENT"))? {
        return Ok(Start::Created);
    }
    // A backup leaves this file out, and RocksDB writes it as it opens.
    let is_copy = !fs.exists(dir.join("IDENTITY"))?;
    Ok(match is_copy || may_have_lost_writes {
        true => Start::AfterCrashOrRestore,
        false => Start::AfterCleanClose,
    })
}

pub(crate) fn require_database(fs: &Fs, dir: &Path) -> Result<()> {
    if exists(fs, dir)? {
        return Ok(());
    }
    Err(Error::new(ErrorKind::NotFound, format!("there is no database in {dir:?}")))
}
