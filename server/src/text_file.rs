//! The one place that reads the small text files that people edit.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, ensure};

const MAX_SIZE: u64 = 4 << 20;

/// Reads a file however it was saved: with a byte-order mark, as UTF-16, with CRLF or with
/// spaces at the ends of its lines.
pub fn read(path: &Path) -> Result<String> {
    let decode = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_SIZE, "it is larger than 4 MiB");
        let text = tierkv::settings::decode_text(&bytes)?;
        Ok(text.lines().flat_map(|line| [line.trim_end(), "\n"]).collect())
    };
    decode().with_context(|| format!("cannot read {}", path.display()))
}
