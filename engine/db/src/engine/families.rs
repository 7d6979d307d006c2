//! Creating and dropping namespaces.

use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::mutation::DEFAULT_FAMILY;
use crate::base::placement::ValuePlacement;
use crate::engine::Engine;
use crate::parts::catalog::{self, Family, FamilyName};
use crate::parts::values::{Layout, Placed};
use crate::parts::writer::Writer;
use crate::rocks::Durability;

impl Engine {
    pub fn create_family(
        &self,
        name: FamilyName,
        choice: Option<ValuePlacement>,
    ) -> Result<Arc<Family>> {
        let upkeep = &self.upkeep;
        let _administration = upkeep.administration.lock();
        self.combiner.turn().check_open()?;
        self.catalog.read().check_room_for(&name.namespace)?;
        let count = self.catalog.read().count() + 1;
        let placed = Placed { choice, ..Placed::default() };
        // First, so that the namespace is never there without it.
        upkeep.remember(&name.namespace, placed)?;
        let layout = upkeep.configuration().lock().first_layout(placed, count);
        let options = self.family_options(&name, layout)?;
        let column = upkeep.reconfigure(|| self.rocks.create_column(&name.column(), &options))?;
        // Waiting for the catalog behind a slow writer would shut out readers too.
        let turn = self.combiner.turn();
        // So that every snapshot that has the namespace can be watched from. It exists either way.
        let _ = self.reveal_all();
        let family = self.catalog.write().insert(name, column, layout, self.sequence());
        self.events.full_flush.cancel();
        drop(turn);
        upkeep.share_out_memory();
        Ok(family)
    }

    pub fn family_options(&self, name: &FamilyName, layout: Layout) -> Result<rocksdb::Options> {
        let configuration = self.upkeep.configuration().lock();
        let options = self.way_back.inherit(configuration.family_options(name)?)?;
        configuration.lay_out(&name.namespace, layout, options)
    }

    pub fn droppable_family(&self, name: &str) -> Result<Arc<Family>> {
        let family = self.catalog.read().by_name(name)?.clone();
        if family.id == DEFAULT_FAMILY {
            return Err(Error::invalid("the default namespace cannot be dropped"));
        }
        Ok(family)
    }

    pub fn drop_family(&self, name: &str) -> Result<()> {
        self.remove_family(self.droppable_family(name)?)
    }

    pub fn remove_family(&self, family: Arc<Family>) -> Result<()> {
        let name = &*family.name;
        let upkeep = &self.upkeep;
        // A handle that outlives the namespace would pin its memtable, outside any flush's reach.
        // A failure is no reason to stop: dropping may be how room is made on a full disk.
        let _ = upkeep.flush(std::slice::from_ref(&family));
        let _administration = upkeep.administration.lock();
        upkeep.with_reserve(|| {
            let mut writer = self.combiner.turn();
            writer.check_open()?;
            family.check_alive()?;
            self.reveal_all()?;
            let sequence = self.number_drop(&mut writer, &family)?;
            upkeep.reconfigure(|| family.column.drop_family())?;
            self.catalog.write().remove(&family);
            self.feed.end_family(family.id, &catalog::not_found(name), sequence);
            Ok(())
        })?;
        self.events.end_stall(&family.full_name().column());
        // If this fails, creating a namesake does it.
        let _ = family.is_namespace().then(|| upkeep.remember(name, Placed::default()));
        upkeep.share_out_memory();
        upkeep.note_family_dropped();
        Ok(())
    }

    /// Spends a sequence number, durably, that no watcher of `family` hears of. So none of them can
    /// resume on a namesake, even after a restart.
    fn number_drop(&self, writer: &mut Writer, family: &Family) -> Result<u64> {
        if self.positions.is_some() {
            // The cluster's entry spends it.
            return Ok(self.sequence() + 1);
        }
        self.skip_old_numbers(writer)?;
        let mut write_nothing = || {
            // If the drop fails this must have changed nothing, so it deletes a key that is not there.
            let mut key = Vec::new();
            while family.column.get(&key, None)?.is_some() {
                key.push(0);
            }
            writer.batch.delete(&family.column, &key);
            writer.batch.commit(&self.rocks, &self.events, Durability::LoggedUnlessStalled)?;
            self.rocks.sync_log()
        };
        if write_nothing().is_err() {
            // The drop may be what ends a stall or frees a disk. The next write records the number.
            self.rocks.skip_to(self.rocks.sequence() + 1, &mut writer.batch);
        }
        Ok(self.rocks.sequence())
    }
}
