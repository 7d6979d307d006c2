//! The labels that tie a directory, its devices and its folders on them together.

use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::format::Format;
use crate::hash::mix_all;
use crate::io::{Disk, Handle, Open, Stat, read_small, replace_atomically};
use crate::names;
use crate::options::MAX_DEVICES;

/// The most that a disk is assumed to write all or nothing.
pub(super) const SECTOR: usize = 512;
const LONGEST_LABEL: u64 = 1 << 20;

fn read<T>(
    disk: &dyn Disk,
    path: PathBuf,
    decode: fn(&Path, &[u8]) -> Result<T>,
) -> Result<Option<T>> {
    read_small(disk, &path, LONGEST_LABEL)?.map(|bytes| decode(&path, &bytes)).transpose()
}

/// Tells a directory from a copy of it, wherever it is mounted.
pub(super) fn identity(stat: &Stat) -> u64 {
    mix_all([stat.inode, stat.born])
}

/// Where the log ring of an attached directory is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RingPlace {
    Directory = 1,
    Tier = 2,
}

/// In the database's directory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Label {
    /// Names this directory's folder on each device.
    pub id: u64,
    /// Raised at each attach and detach, here and then in each folder.
    pub generation: u64,
    /// Drawn afresh at each attach. The ring and the tier are valid only if they carry it.
    pub epoch: u64,
    /// Set from attach to clean detach: the ring may hold the only copy of some writes.
    pub ring: Option<RingPlace>,
    /// The tier at the last attach.
    pub tier: Option<PathBuf>,
    /// Shared with the devices and with checkpoints; 0 if there have never been devices.
    pub volume: u64,
    /// Each device's id, and where it last was.
    pub devices: Vec<(u64, PathBuf)>,
}

impl Label {
    const FORMAT: Format = Format { name: "directory label", magic: b"TKVLABEL", version: 1 };

    pub fn read(disk: &dyn Disk, dir: &Path) -> Result<Option<Self>> {
        read(disk, dir.join(names::LABEL), Self::decode)
    }

    pub fn write(&self, disk: &dyn Disk, dir: &Path) -> Result<()> {
        replace_atomically(disk, dir, names::LABEL, &self.encode())
    }

    fn encode(&self) -> Vec<u8> {
        Self::FORMAT.encode(|to| {
            to.u64(self.id).u64(self.generation).u64(self.epoch);
            to.u8(self.ring.map_or(0, |place| place as u8));
            to.name(self.tier.as_deref().unwrap_or(Path::new(""))).u64(self.volume);
            to.list(&self.devices, |to, (id, path)| _ = to.u64(*id).name(path));
        })
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::FORMAT.decode(path, bytes, |from| {
            Some(Self {
                id: from.u64()?,
                generation: from.u64().filter(|&generation| generation < 1 << 63)?,
                epoch: from.u64()?,
                ring: *[None, Some(RingPlace::Directory), Some(RingPlace::Tier)]
                    .get(usize::from(from.u8()?))?,
                tier: Some(from.name()?).filter(|name| !name.is_empty()).map(PathBuf::from),
                volume: from.u64()?,
                devices: from
                    .list(|from| Some((from.u64()?, from.name()?.into())))
                    .filter(|devices| devices.len() <= MAX_DEVICES)?,
            })
        })
    }
}

/// At the top of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DeviceLabel {
    pub volume: u64,
    pub device: u64,
}

impl DeviceLabel {
    const FORMAT: Format = Format { name: "device label", magic: b"TKVDEVIC", version: 1 };

    pub fn read(disk: &dyn Disk, device: &Path) -> Result<Option<Self>> {
        read(disk, device.join(names::DEVICE_LABEL), Self::decode)
    }

    pub fn write(&self, disk: &dyn Disk, device: &Path) -> Result<()> {
        replace_atomically(disk, device, names::DEVICE_LABEL, &self.encode())
    }

    fn encode(&self) -> Vec<u8> {
        Self::FORMAT.encode(|to| _ = to.u64(self.volume).u64(self.device))
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::FORMAT
            .decode(path, bytes, |from| Some(Self { volume: from.u64()?, device: from.u64()? }))
    }
}

/// In a directory's folder of parts. One sector, rewritten in place, so that a full device can
/// still be attached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct FolderLabel {
    pub generation: u64,
    pub owner_identity: u64,
    pub folder_identity: u64,
    /// Where the owner last was; empty if that path is too long to fit.
    pub owner: PathBuf,
}

impl FolderLabel {
    const FORMAT: Format = Format { name: "folder label", magic: b"TKVFOLDR", version: 1 };

    pub fn read(disk: &dyn Disk, folder: &Path) -> Result<Option<Self>> {
        read(disk, folder.join(names::FOLDER_LABEL), Self::decode)
    }

    pub fn create(&self, disk: &dyn Disk, folder: &Path) -> Result<()> {
        replace_atomically(disk, folder, names::FOLDER_LABEL, &self.encode())
    }

    pub fn rewrite(&self, disk: &dyn Disk, folder: &Path) -> Result<()> {
        let handle = Handle::open(disk, &folder.join(names::FOLDER_LABEL), Open::WRITE)?;
        handle.write_sector(&self.encode())
    }

    fn encode(&self) -> Vec<u8> {
        let fits = self.owner.as_os_str().len() <= SECTOR - 64;
        let mut bytes = Self::FORMAT.encode(|to| {
            to.u64(self.generation).u64(self.owner_identity).u64(self.folder_identity);
            to.name(if fits { &self.owner } else { Path::new("") });
        });
        bytes.resize(SECTOR, 0);
        bytes
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::FORMAT.decode(path, bytes, |from| {
            Some(Self {
                generation: from.u64()?,
                owner_identity: from.u64()?,
                folder_identity: from.u64()?,
                owner: from.name()?.into(),
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::tests::{hex, survives_damage};

    #[test]
    fn the_directory_label_keeps_its_bytes() {
        let label = Label {
            id: 1,
            generation: 2,
            epoch: 3,
            ring: Some(RingPlace::Tier),
            tier: Some("/t".into()),
            volume: 4,
            devices: vec![(5, "/a".into())],
        };
        assert_eq!(
            hex(&label.encode()),
            "544b564c4142454c0100000035000000010000000000000002000000000000000300000000000000\
             0202002f74040000000000000001000000050000000000000002002f6152d1a867"
        );
        assert_eq!(Label::decode(Path::new("x"), &label.encode()).unwrap(), label);
        survives_damage(&label.encode(), |bytes| Label::decode(Path::new("x"), bytes));
    }

    #[test]
    fn the_device_label_keeps_its_bytes() {
        let label = DeviceLabel { volume: 4, device: 5 };
        assert_eq!(
            hex(&label.encode()),
            "544b564445564943010000001000000004000000000000000500000000000000e0e2d626"
        );
        assert_eq!(DeviceLabel::decode(Path::new("x"), &label.encode()).unwrap(), label);
        survives_damage(&label.encode(), |bytes| DeviceLabel::decode(Path::new("x"), bytes));
    }

    #[test]
    fn the_folder_label_keeps_its_bytes() {
        let label = FolderLabel {
            generation: 2,
            owner_identity: 6,
            folder_identity: 7,
            owner: "/d".into(),
        };
        assert_eq!(
            hex(&label.encode()[..48]),
            "544b56464f4c4452010000001c000000020000000000000006000000000000000700000000000000\
             02002f64a835589c"
        );
        assert_eq!(FolderLabel::decode(Path::new("x"), &label.encode()).unwrap(), label);
        survives_damage(&label.encode(), |bytes| FolderLabel::decode(Path::new("x"), bytes));
    }
}
