//! Pairs that reach a namespace as whole tables, and not as writes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use crate::base::error::Result;
use crate::base::mutation::Millis;
use crate::engine::Engine;
use crate::parts::catalog::{Family, FamilyName};
use crate::parts::values::Layout;

impl Engine {
    /// Writes `pairs`, of which there is one at least, to a durable table in the database's directory.
    pub fn write_table(
        &self,
        path: &Path,
        name: &FamilyName,
        mut pairs: impl Iterator<Item = (Bytes, Bytes, Millis)>,
    ) -> Result<()> {
        let layout = Layout { is_managed: true, ..Layout::default() };
        let (options, mut unchecked_bytes) = (self.family_options(name, layout)?, 0u64);
        self.rocks.write_table(path, options, |add| {
            pairs.try_for_each(|(key, value, expiry)| {
                let size = (key.len() + value.len()) as u64;
                unchecked_bytes = match unchecked_bytes.checked_sub(size) {
                    Some(left) => left,
                    None => self.upkeep.admit(size)?,
                };
                match name.ttl {
                    true => add(&key, &[&value[..], &expiry.to_le_bytes()].concat()),
                    false => add(&key, &value),
                }
            })
        })?;
        Ok(self.fs.sync_dir(&self.dir)?)
    }

    /// Makes such tables part of `family`, durably. The record cache does not hear of it.
    pub fn ingest(&self, family: &Arc<Family>, tables: &[PathBuf]) -> Result<()> {
        self.upkeep.with_reserve(|| {
            // RocksDB would flush by itself, beside any flush of upkeep's.
            let mut writer = self.combiner.turn();
            writer.check_open()?;
            family.check_alive()?;
            self.upkeep.flush(std::slice::from_ref(family))?;
            family.column.ingest(tables, &mut writer.batch)?;
            family.empty_ranges.forget();
            Ok(())
        })?;
        family.wear.note_retuned();
        self.upkeep.wake_cleaner();
        Ok(())
    }
}
