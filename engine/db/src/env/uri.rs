//! `tierkv://?memory=1GiB&device=/mnt/a&device=/mnt/b`: the file system by name, for C++ programs.

use percent_encoding::percent_decode_str;
use tierkv_fs::FsOptions;

use super::storage::Storage;
use crate::base::error::{Error, ErrorKind, Result};
use crate::options::Options;
use crate::parts::memory::{self, Plan};

/// These act above RocksDB, which such a program runs by itself.
const DATABASE_SETTINGS: [&str; 7] = [
    "record_cache",
    "sync",
    "watch_history",
    "max_key_size",
    "max_value_size",
    "max_batch_size",
    "rocksdb_options",
];

pub(super) fn storage_from_uri(uri: &[u8]) -> Result<Box<Storage>> {
    let started = std::panic::catch_unwind(|| parse(uri).and_then(super::start));
    let fs = started.map_err(|_| Error::new(ErrorKind::Io, "tierkv's file layer panicked"))??;
    Ok(Box::new(Storage::new(fs, Default::default())))
}

fn parse(uri: &[u8]) -> Result<FsOptions> {
    let not_text = || Error::invalid("the URI is not UTF-8");
    let uri = str::from_utf8(uri).map_err(|_| not_text())?;
    let query = uri.trim_start_matches("tierkv://").trim_start_matches('?');
    let mut options = Options::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let Some((name, value)) = pair.split_once('=') else {
            return Err(Error::invalid(format!("{pair:?} is not of the form name=value")));
        };
        if DATABASE_SETTINGS.contains(&name.trim().replace('-', "_").as_str()) {
            return Err(Error::invalid(format!("{name} is no setting of the file system")));
        }
        options.set(name, &percent_decode_str(value).decode_utf8().map_err(|_| not_text())?)?;
    }
    // The program's memtables and block cache are its own affair, so by default it keeps half.
    let memory = options.memory.unwrap_or_else(|| memory::default_budget() / 2);
    let ring = options.ring_size.unwrap_or(Plan::new(memory).ring);
    if memory <= ring {
        return Err(Error::invalid(format!("memory must be more than the ring's {ring} bytes")));
    }
    options.fs_options_sized(memory - ring, ring)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_repeat_and_are_percent_decoded() {
        let parsed = parse(b"tierkv://?memory=3mb&ring-size=1MiB&device=/a%26b&device=/c").unwrap();
        let expected = Options::new().device("/a&b").device("/c");
        let cache = crate::options::settings::parse_size("3mb").unwrap() - (1 << 20);
        assert_eq!(
            format!("{parsed:?}"),
            format!("{:?}", expected.fs_options_sized(cache, 1 << 20).unwrap())
        );
        assert!(parse(b"tierkv://").is_ok());
    }

    #[test]
    fn a_bad_uri_names_its_fault() {
        let cases = [
            ("tierkv:///data", "name=value"),
            ("tierkv://?memroy=1G", "memroy"),
            ("tierkv://?memory=1k", "more than the ring"),
            ("tierkv://?sync=true", "no setting of the file system"),
            ("tierkv://?device=%ff", "UTF-8"),
        ];
        for (uri, cause) in cases {
            assert!(parse(uri.as_bytes()).unwrap_err().to_string().contains(cause), "{uri}");
        }
    }
}
