//! The tier's settings, which may arrive one by one and in any order.

use std::path::PathBuf;
use std::sync::Arc;

use tierkv_fs::TierOptions;

use crate::base::error::{Error, Result};

type Tweak = Arc<dyn Fn(TierOptions) -> TierOptions + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct TierSettings {
    /// From the builder. A path and a size that are set by name replace it.
    pub given: Option<TierOptions>,
    pub path: Option<PathBuf>,
    pub size: Option<u64>,
    pub tweaks: Vec<Tweak>,
}

impl TierSettings {
    pub fn options(&self) -> Result<Option<TierOptions>> {
        let tier = match (&self.path, self.size) {
            (Some(path), Some(size)) => Some(TierOptions::new(path, size)),
            (Some(_), None) => return Err(Error::invalid("pmem is set, so pmem_size must be too")),
            (None, Some(_)) => return Err(Error::invalid("pmem_size is set, so pmem must be too")),
            (None, None) => self.given.clone(),
        };
        Ok(tier.map(|tier| self.tweaks.iter().fold(tier, |tier, tweak| tweak(tier))))
    }
}
