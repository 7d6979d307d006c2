//! The tier's side of attaching and detaching a directory: warm restart.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::address_space::commit_tier;
use super::allocate::Held;
use super::tiering::Lower;
use super::{Cache, CachedFile, Pool};
use crate::error::{Context, Result};
use crate::frames::Flag;
use crate::io::Region;
use crate::tier::{FlexZone, Tier};
use crate::xarray::Entry;

/// Whether the devices may show bytes from before the file was opened that they do not durably have.
/// The tier would keep those through a power loss that takes them from the devices.
fn may_be_volatile(file: &CachedFile) -> bool {
    !file.store.is_settled() && !file.tenant.is_sealed()
}

impl Cache {
    /// Once in the cache's life.
    pub fn add_tier(&self, tier: Tier, slots: Region) -> Result<()> {
        let lower = Lower {
            pool: Pool::in_tier(slots).context(&tier.options.path, "reserve descriptors")?,
            zone: FlexZone::new(self.largest_zone(tier.options.flex_zone_percent)),
            tier,
            bound: false.into(),
            period: 1.into(),
            copy_cursor: 0.into(),
            hits: Default::default(),
            promotions: Default::default(),
            demotions: Default::default(),
            bounces: Default::default(),
            restored: Default::default(),
            damaged: Default::default(),
        };
        let budget = self.budget.lock();
        commit_tier(&lower.pool, *budget)?;
        self.lower.get_or_init(|| lower);
        Ok(())
    }

    /// Starts serving a directory whose data files are `files`, and lists the slots that are still
    /// theirs. Only tags are read; each slot's bytes are checked when it is used.
    pub fn bind_tier(&self, files: &[Arc<CachedFile>]) -> Result<()> {
        let lower = self.lower();
        let at_rest = files
            .iter()
            .filter_map(|it| Some((&it.tenant, self.resting_fingerprint(it)?, it.pages())));
        lower.tier.recognise(at_rest)?;
        lower.bound.store(true, SeqCst);
        let budget = self.budget.lock();
        self.apply(*budget);
        if !self.is_bypassed() && lower.pool.limit() < lower.tier.slots() {
            let (used, all) = (lower.pool.limit(), lower.tier.slots());
            tracing::warn!(
                used,
                all,
                "the memory budget has room to index only some of the tier's pages"
            );
        }
        let by_key: HashMap<_, _> = files.iter().map(|file| (file.tenant.key(), file)).collect();
        for (slot, key, page) in lower.tier.tags() {
            let file = by_key.get(&key).filter(|file| key != 0 && page < file.pages());
            if !file.is_some_and(|file| self.restore(lower, slot, file, page)) {
                lower.tier.erase_tag(slot);
            }
        }
        self.apply(*budget);
        files.iter().for_each(|file| self.enrol(file));
        Ok(())
    }

    fn restore(&self, lower: &Lower, slot: u32, file: &Arc<CachedFile>, page: u64) -> bool {
        let Some(frame) = lower.pool.adopt(slot, (file, file.id), page) else { return false };
        let held = Held { entry: Entry::Value(slot), frame };
        if file.index.insert(page, held.entry).is_err() {
            self.release(held);
            return false;
        }
        lower.restored.add(1);
        true
    }

    /// Lets a file of the bound directory use the tier.
    pub fn enrol(&self, file: &CachedFile) {
        file.tenant.join_unless_served(|| self.disk.random() | 1);
        self.seal(file);
    }

    /// The fingerprint of a file that nobody is writing and that the devices durably have.
    fn resting_fingerprint(&self, file: &CachedFile) -> Option<u64> {
        let is_at_rest = file.writers.load(SeqCst) == 0 && !file.unsynced.load(SeqCst);
        (is_at_rest && file.healthy().is_ok()).then(|| file.store.fingerprint().ok()).flatten()
    }

    /// Vouches for the file's slots, should the process be killed, if that is safe just now.
    pub fn seal(&self, file: &CachedFile) {
        let Some(lower) = self.lower.get().filter(|_| file.tenant.is_served()) else { return };
        if file.writers.load(SeqCst) > 0 {
            return;
        }
        // A file that fails is not sealed, and its own handles report the error.
        if !file.unsynced.load(SeqCst) && may_be_volatile(file) {
            let _ = self.sync(file);
        }
        let _no_sync = file.syncing.lock();
        let _no_writes = file.resizing.write();
        if let Some(fingerprint) =
            self.resting_fingerprint(file).filter(|_| !file.tenant.is_rewritten())
        {
            lower.tier.seal(&file.tenant, fingerprint);
        }
    }

    /// Leaves as much as can be trusted in the tier, and empties the index of its slots.
    pub fn unbind_tier(&self, files: &[Arc<CachedFile>]) -> Result<()> {
        let lower = self.lower();
        let files: Vec<_> = files.iter().filter(|file| file.tenant.is_served()).collect();
        for file in files.iter().filter(|file| file.unsynced.load(SeqCst) || may_be_volatile(file))
        {
            // A file that fails is not sealed, and its own handles report the error.
            let _ = self.sync(file);
        }
        self.copy_down_range(lower, 0..u32::MAX);
        let fingerprints: Vec<_> =
            files.iter().map(|file| self.resting_fingerprint(file)).collect();
        let persisted = lower.tier.persist_tags().and_then(|()| {
            for (file, before) in files.iter().zip(fingerprints) {
                let _no_writes = file.resizing.write();
                if let Some(fingerprint) =
                    before.filter(|_| before == self.resting_fingerprint(file))
                {
                    lower.tier.seal(&file.tenant, fingerprint);
                }
            }
            lower.tier.persist_table()
        });
        lower.bound.store(false, SeqCst);
        self.fit_to_budget();
        files.iter().for_each(|file| file.tenant.part());
        persisted
    }

    /// The file's pages in DRAM that are worth loading again, and whether each has been reused.
    pub fn resident_pages<'a>(
        &'a self,
        file: &'a CachedFile,
    ) -> impl Iterator<Item = (u64, bool)> + 'a {
        file.index.range(0..u64::MAX).filter_map(|(page, entry)| {
            let frame = self.frame_of(entry).frame;
            let is_reused = frame.hits() > 0 || frame.has(Flag::Proven);
            (is_reused || !frame.has(Flag::Transient)).then_some((page, is_reused))
        })
    }
}
