//! Settings by name, for flags, variables and files, and the parsers that those share.

mod parse;
mod text;

use std::str::FromStr;
use std::sync::Arc;

use tierkv_fs::TierOptions;

use self::parse::parse_short_duration;
pub use self::parse::{parse_duration, parse_size, parse_switch};
pub use self::text::decode_text;
use super::tier::TierSettings;
use crate::base::error::{Error, Result};
use crate::options::Options;

/// A setting that [`Options::set`] knows.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Setting {
    /// Its name. A flag has `-` for each `_`, and `set` takes either.
    pub name: &'static str,
    /// The form of its value: `SIZE`, `PATH`, `BOOL`, `a|b` and so on.
    pub value: &'static str,
    /// One line that says what it does.
    pub help: &'static str,
    apply: fn(Options, &str) -> Result<Options>,
}

/// Every setting.
pub fn all() -> &'static [Setting] {
    SETTINGS
}

macro_rules! settings {
    ($($name:literal $value:literal $help:literal => $apply:expr;)+) => {
        const SETTINGS: &[Setting] =
            &[$(Setting { name: $name, value: $value, help: $help, apply: $apply }),+];
    };
}

settings! {
    "memory" "SIZE" "Memory budget [default: 75% of the cgroup limit, at most half the RAM]"
        => |it, text| Ok(it.memory(parse_size(text)?));
    "device" "PATH" "Adds a directory on an SSD to spread tables over"
        => |it, text| Ok(it.device(path(text)?));
    "devices" "PATHS" "All such directories, separated by commas" => set_devices;
    "layout" "stripe|rotate|hash" "How tables are spread over the devices"
        => |it, text| Ok(it.layout(parse(text)?));
    "stripe_size" "SIZE" "Size of a stripe [default: 512KiB]"
        => |it, text| Ok(it.stripe_size(parse_size(text)?));
    "device_reserve" "SIZE" "New tables avoid a device with less free space [default: 256MiB]"
        => |it, text| Ok(it.device_reserve(parse_size(text)?));
    "io" "auto|uring|sync" "I/O back end [default: auto]"
        => |it, text| Ok(it.io(parse(text)?));
    "policy" "s3-fifo|gclock|clock|lru|lfu" "Replacement policy of the page cache [default: s3-fifo]"
        => |it, text| Ok(it.policy(parse(text)?));
    "write_mode" "write-back|write-through" "When written pages go to the device [default: write-back]"
        => |it, text| Ok(it.write_mode(parse(text)?));
    "reload_hot_pages" "BOOL" "Reload the hot pages after a restart [default: true]"
        => |it, text| Ok(it.reload_hot_pages(parse_switch(text)?));
    "record_cache" "BOOL" "Cache hot records above RocksDB [default: true]"
        => |it, text| Ok(it.record_cache(parse_switch(text)?));
    "values" "auto|separate|inline" "Whether values of 512 bytes and up are stored apart from their keys [default: auto]"
        => |it, text| Ok(it.values(parse(text)?));
    "ring_size" "SIZE" "Size of the log ring [default: 1/32 of memory, and up to 1/8 in a burst]"
        => |it, text| Ok(it.ring_size(parse_size(text)?));
    "sync" "BOOL" "Sync every write [default: false]"
        => |it, text| Ok(it.sync(parse_switch(text)?));
    "watch_history" "SIZE" "Recent changes kept for watchers [default: 1/64 of memory, at most 64MiB]"
        => |it, text| Ok(it.watch_history(parse_size(text)?));
    "max_key_size" "SIZE" "Largest key [default: 64KiB]"
        => |it, text| Ok(it.max_key_size(parse_size(text)?));
    "max_value_size" "SIZE" "Largest value [default: 32MiB]"
        => |it, text| Ok(it.max_value_size(parse_size(text)?));
    "max_batch_size" "SIZE" "Largest batch, or result of a multi-get [default: 64MiB]"
        => |it, text| Ok(it.max_batch_size(parse_size(text)?));
    "rocksdb_options" "TEXT" "RocksDB's own option string, such as \"compression=kZSTD\""
        => |it, text| Ok(it.rocksdb_options(text));
    "salvage_logs" "BOOL" "Open despite a damaged log, losing the writes from the damage on"
        => |it, text| Ok(it.salvage_logs(parse_switch(text)?));
    "discard_undrained" "BOOL" "Open despite a missing or stale log ring, losing the writes in it"
        => |it, text| Ok(it.discard_undrained(parse_switch(text)?));
    "pmem" "FILE" "File of the persistent-memory tier"
        => |it, text| with_tier(it, path(text)?, |tier, value| tier.path = Some(value.into()));
    "pmem_size" "SIZE" "Size of the tier"
        => |it, text| with_tier(it, parse_size(text)?, |tier, value| tier.size = Some(value));
    "pmem_assume_persistent" "BOOL" "Trust the tier for durability although it refuses MAP_SYNC"
        => |it, text| tune_tier(it, parse_switch(text)?, TierOptions::assume_persistent);
    "pmem_added_latency" "TIME" "Time added to each access to the tier, to model slower memory"
        => |it, text| tune_tier(it, parse_short_duration(text)?, TierOptions::added_latency);
    "pmem_period" "TIME" "Length of each of the four periods of a page's history [default: 1s]"
        => |it, text| tune_tier(it, parse_short_duration(text)?, TierOptions::period);
    "pmem_hot_accesses" "COUNT" "Accesses within those periods that make a page hot [default: 3]"
        => |it, text| tune_tier(it, parse(text)?, TierOptions::hot_accesses);
    "pmem_flex_zone_percent" "PERCENT" "Largest flex zone, as a share of the page cache [default: 50]"
        => |it, text| tune_tier(it, percent(text)?, TierOptions::flex_zone_percent);
    "pmem_dram_percent" "LOW,HIGH" "DRAM use at which new pages begin to go, and all go, to the tier [default: 80,97]"
        => set_dram_percent;
}

pub(crate) fn apply(options: Options, name: &str, text: &str) -> Result<Options> {
    let wanted = name.trim().replace('-', "_");
    let Some(setting) = SETTINGS.iter().find(|setting| setting.name == wanted) else {
        let names: Vec<_> = SETTINGS.iter().map(|setting| setting.name).collect();
        return Err(Error::invalid(format!(
            "unknown setting {name:?}; there are {}",
            names.join(", ")
        )));
    };
    (setting.apply)(options, text.trim()).map_err(|error| error.context(setting.name))
}

fn parse<T: FromStr<Err: std::fmt::Display>>(text: &str) -> Result<T> {
    text.parse().map_err(|error| Error::invalid(format!("cannot use {text:?}: {error}")))
}

fn percent(text: &str) -> Result<u8> {
    parse(text.trim_end_matches('%').trim())
}

fn path(text: &str) -> Result<&str> {
    if text.is_empty() { Err(Error::invalid("the path is empty")) } else { Ok(text) }
}

fn set_devices(mut options: Options, text: &str) -> Result<Options> {
    let paths = text.split(',').map(str::trim).filter(|path| !path.is_empty());
    options.devices = paths.map(Into::into).collect();
    Ok(options)
}

fn set_dram_percent(options: Options, text: &str) -> Result<Options> {
    let expected = || Error::invalid(format!("{text:?} is not two percentages, such as 80,97"));
    let (low, high) = text.split_once(',').ok_or_else(expected)?;
    let limits = (percent(low.trim())?, percent(high.trim())?);
    tune_tier(options, limits, |tier, (low, high)| tier.dram_percent(low, high))
}

fn with_tier<T>(mut options: Options, value: T, set: fn(&mut TierSettings, T)) -> Result<Options> {
    set(&mut options.tier, value);
    Ok(options)
}

fn tune_tier<T: Copy + Send + Sync + 'static>(
    mut options: Options,
    value: T,
    set: fn(TierOptions, T) -> TierOptions,
) -> Result<Options> {
    options.tier.tweaks.push(Arc::new(move |tier| set(tier, value)));
    Ok(options)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_advertised_choice_is_accepted() {
        for setting in all().iter().filter(|setting| setting.value.contains('|')) {
            for choice in setting.value.split('|') {
                Options::new().set(setting.name, choice).unwrap();
            }
        }
    }

    #[test]
    fn a_bad_value_names_the_setting_and_changes_nothing() {
        let mut options = Options::new();
        options.set("pmem-size", " 1 GiB ").unwrap();
        let error = options.set("pmem_size", "lots").unwrap_err().to_string();
        assert!(error.starts_with("pmem_size: \"lots\""), "{error}");
        assert_eq!(options.tier.size, Some(1 << 30));
        assert!(options.set("memroy", "1G").unwrap_err().to_string().contains("\"memroy\""));
    }
}
