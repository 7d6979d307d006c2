//! Whole-file chores, done through the file layer so that stripes and the ring are seen.

use std::path::Path;

use tierkv_fs::{Access, Fs};

use crate::base::error::{Error, ErrorKind, Result};

const PIECE_BYTES: usize = 1 << 20;

/// An OPTIONS file with a thousand namespaces takes a tenth of this.
const MAX_TEXT_BYTES: u64 = 64 << 20;

/// The names in `dir`, or none if it does not exist.
pub(crate) fn list(fs: &Fs, dir: &Path) -> Result<Vec<String>> {
    match fs.list(dir).map_err(Error::from) {
        Ok(names) => Ok(names.iter().map(|name| name.to_string_lossy().into_owned()).collect()),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

pub(crate) fn read_text(fs: &Fs, path: &Path) -> Result<String> {
    let file = fs.open(path)?;
    let mut bytes = vec![0; file.len()?.min(MAX_TEXT_BYTES) as usize];
    let length = file.read_at(&mut bytes, 0)?;
    Ok(String::from_utf8_lossy(&bytes[..length]).into_owned())
}

/// Writes and syncs a new file.
pub(crate) fn write(fs: &Fs, path: &Path, contents: &[u8]) -> Result<()> {
    let file = fs.create(path)?;
    file.append(contents)?;
    Ok(file.sync()?)
}

/// Writes a file of `dir` by way of one named `draft`. After a crash it is either old or new.
pub(crate) fn replace(fs: &Fs, dir: &Path, draft: &str, path: &Path, text: &str) -> Result<()> {
    let draft = dir.join(draft);
    write(fs, &draft, text.as_bytes())?;
    fs.rename(&draft, path)?;
    Ok(fs.sync_dir(dir)?)
}

/// Copies the first `size` bytes of a file, and syncs the copy. `advanced` sees each piece, and may
/// stop the copy.
pub(crate) fn copy(
    fs: &Fs,
    from: &Path,
    to: &Path,
    size: u64,
    advanced: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let copy = fs.create(to)?;
    read_once(fs, from, size, &mut |piece| {
        copy.append_with(piece, Access::Once)?;
        advanced(piece)
    })?;
    Ok(copy.sync()?)
}

/// Reads the first `size` bytes of a file in pieces. The cache is left as it is.
pub(crate) fn read_once(
    fs: &Fs,
    path: &Path,
    size: u64,
    take: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let file = fs.open(path)?;
    let mut buffer = vec![0; PIECE_BYTES.min(size as usize)];
    for offset in (0..size).step_by(PIECE_BYTES) {
        let piece = &mut buffer[..PIECE_BYTES.min((size - offset) as usize)];
        if file.read_at_with(piece, offset, Access::Once)? < piece.len() {
            let message = format!("{path:?} is shorter than the {size} bytes that it should have");
            return Err(Error::new(ErrorKind::Corruption, message));
        }
        take(piece)?;
    }
    Ok(())
}
