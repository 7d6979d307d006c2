//! The devices that a file layer has met, and their counters.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::counter::SpreadCounter;
use crate::io::Disk;
use crate::stats::DeviceStats;

/// What tells one device from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DeviceKey {
    /// A member of a volume, by the id in its label.
    Labelled(u64),
    /// A file system with plain files on it.
    FileSystem(u64),
}

#[derive(Debug, Default)]
pub(crate) struct Traffic {
    requests: SpreadCounter,
    bytes: SpreadCounter,
}

impl Traffic {
    /// Counts one request.
    pub fn add(&self, bytes: usize) {
        self.requests.add(1);
        self.bytes.add(bytes as u64);
    }
}

#[derive(Debug)]
pub(crate) struct Device {
    pub key: DeviceKey,
    pub path: PathBuf,
    pub reads: Traffic,
    pub writes: Traffic,
    pub has_flusher: AtomicBool,
    node: OnceLock<Option<usize>>,
}

impl Device {
    /// The NUMA node nearest to it, if known.
    pub fn node(&self, disk: &dyn Disk) -> Option<usize> {
        *self.node.get_or_init(|| disk.numa_node(&self.path))
    }
}

#[derive(Default)]
pub(crate) struct Devices(Mutex<Vec<Arc<Device>>>);

impl Devices {
    pub fn get(&self, key: DeviceKey, path: &Path) -> Arc<Device> {
        let mut devices = self.0.lock();
        let is_plain = matches!(key, DeviceKey::FileSystem(_));
        if let Some(known) =
            devices.iter().find(|it| it.key == key && (is_plain || it.path == path))
        {
            return known.clone();
        }
        let device = Arc::new(Device {
            key,
            path: path.to_owned(),
            reads: Traffic::default(),
            writes: Traffic::default(),
            has_flusher: AtomicBool::new(false),
            node: OnceLock::new(),
        });
        devices.push(device.clone());
        device
    }

    pub fn all(&self) -> Vec<Arc<Device>> {
        self.0.lock().clone()
    }

    pub fn stats(&self, disk: &dyn Disk) -> Vec<DeviceStats> {
        let describe = |device: &Arc<Device>| DeviceStats {
            path: device.path.clone(),
            read_bytes: device.reads.bytes.get(),
            written_bytes: device.writes.bytes.get(),
            reads: device.reads.requests.get(),
            writes: device.writes.requests.get(),
            free_bytes: disk.free_space(&device.path).unwrap_or(0),
        };
        self.all().iter().map(describe).collect()
    }
}
