//! The envelope of every stored record: magic, version, length, fields, CRC-32C. Little-endian.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::error::{Error, ErrorKind, Result};
use crate::hash::checksum;

const HEADER: usize = 16;

/// One kind of stored record.
pub(crate) struct Format {
    pub name: &'static str,
    pub magic: &'static [u8; 8],
    pub version: u32,
}

impl Format {
    pub fn encode(&self, fields: impl FnOnce(&mut Writer)) -> Vec<u8> {
        let mut writer = Writer(self.magic.to_vec());
        writer.u32(self.version).u32(0);
        fields(&mut writer);
        let len = (writer.0.len() - HEADER) as u32;
        writer.0[HEADER - 4..HEADER].copy_from_slice(&len.to_le_bytes());
        let crc = checksum(&writer.0);
        writer.u32(crc);
        writer.0
    }

    /// Whether `bytes` claim to be this kind of record.
    pub fn marks(&self, bytes: &[u8]) -> bool {
        bytes.starts_with(self.magic)
    }

    /// Reads the record at the start of `bytes`. `fields` gives `None` for impossible values.
    pub fn decode<T>(
        &self,
        path: &Path,
        bytes: &[u8],
        fields: impl FnOnce(&mut Reader<'_>) -> Option<T>,
    ) -> Result<T> {
        let damaged =
            || Error::at(ErrorKind::Damaged, path, format!("the {} is damaged", self.name));
        let (version, mut reader) = self.unwrap(bytes).ok_or_else(damaged)?;
        if version > self.version {
            let (name, known) = (self.name, self.version);
            let problem = format!(
                "the {name} has format version {version}, and this tierkv reads up to {known}; \
                 use a newer tierkv"
            );
            return Err(Error::at(ErrorKind::Unsupported, path, problem));
        }
        fields(&mut reader).filter(|_| reader.0.is_empty()).ok_or_else(damaged)
    }

    /// The version of the record at the start of `bytes`, which only `decode` verifies.
    pub fn version_of(&self, bytes: &[u8]) -> Option<u32> {
        Reader(bytes.strip_prefix(self.magic)?).u32()
    }

    fn unwrap<'a>(&self, bytes: &'a [u8]) -> Option<(u32, Reader<'a>)> {
        let mut reader = Reader(bytes.strip_prefix(self.magic)?);
        let (version, len) = (reader.u32()?, reader.u32()? as usize);
        let fields = reader.0.split_off(..len)?;
        (reader.u32()? == checksum(&bytes[..HEADER + len])).then_some((version, Reader(fields)))
    }
}

pub(crate) struct Writer(Vec<u8>);

pub(crate) struct Reader<'a>(&'a [u8]);

macro_rules! integers {
    ($($type:ident),+) => {
        impl Writer {$(
            pub fn $type(&mut self, value: $type) -> &mut Self {
                self.0.extend(value.to_le_bytes());
                self
            }
        )+}

        impl Reader<'_> {$(
            pub fn $type(&mut self) -> Option<$type> {
                let (bytes, rest) = self.0.split_first_chunk()?;
                self.0 = rest;
                Some($type::from_le_bytes(*bytes))
            }
        )+}
    };
}

integers!(u8, u16, u32, u64);

impl Writer {
    /// A path or a file name, which the kernel keeps under 4 KiB.
    pub fn name(&mut self, name: impl AsRef<OsStr>) -> &mut Self {
        let bytes = name.as_ref().as_bytes();
        self.u16(bytes.len() as u16).0.extend(bytes);
        self
    }

    pub fn list<T>(&mut self, items: &[T], mut each: impl FnMut(&mut Self, &T)) {
        self.u32(items.len() as u32);
        items.iter().for_each(|item| each(self, item));
    }
}

impl<'a> Reader<'a> {
    pub fn name(&mut self) -> Option<&'a OsStr> {
        let len = self.u16()?;
        self.0.split_off(..len.into()).map(OsStr::from_bytes)
    }

    /// A name that cannot lead out of its directory.
    pub fn file_name(&mut self) -> Option<&'a OsStr> {
        self.name().filter(|name| Path::new(name).file_name() == Some(name))
    }

    /// Allocates only for the items that are really there, whatever the count says.
    pub fn list<T>(&mut self, mut each: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u32()?).map(|_| each(self)).collect()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn hex(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// Checks a parser against every truncation and flipped bit of a good record, against random
    /// fields under a right checksum, and against a newer version.
    pub fn survives_damage<T: std::fmt::Debug>(good: &[u8], parse: impl Fn(&[u8]) -> Result<T>) {
        let end = HEADER + u32::from_le_bytes(good[12..16].try_into().unwrap()) as usize;
        let resealed = |mut bytes: Vec<u8>| {
            let crc = checksum(&bytes[..end]);
            bytes[end..end + 4].copy_from_slice(&crc.to_le_bytes());
            bytes
        };
        parse(good).unwrap();
        for len in 0..end + 4 {
            assert_eq!(parse(&good[..len]).unwrap_err().kind(), ErrorKind::Damaged);
        }
        for bit in 0..(end + 4) * 8 {
            let mut bytes = good.to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(parse(&bytes).unwrap_err().kind(), ErrorKind::Damaged, "bit {bit}");
        }
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..2_000 {
            let mut bytes = good.to_vec();
            for _ in 0..random.usize(1..6) {
                bytes[random.usize(HEADER..end)] = [0, 0xff, random.u8(..)][random.usize(..3)];
            }
            if let Err(error) = parse(&resealed(bytes)) {
                assert_eq!(error.kind(), ErrorKind::Damaged);
            }
        }
        let mut newer = good.to_vec();
        newer[8] += 1;
        let error = parse(&resealed(newer)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().contains("use a newer tierkv"));
    }
}
