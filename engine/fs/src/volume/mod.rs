//! The volume: files striped over several directories, with the host as the namespace.
//!
//! ```text
//! dir/TIERKV                       the directory's label
//! dir/000012.sst                   a descriptor
//! device/TIERKV.device             the device's label
//! device/<dir id>/TIERKV.owner     the folder's label
//! device/<dir id>/<file id>.part   one part
//! ```
//!
//! Parts are durable before a descriptor names them, and a descriptor's removal is durable before
//! its parts go. A crash therefore leaves at worst parts that nothing names, which attaching sweeps.

mod descriptor;
mod device;
mod files;
mod labels;
mod membership;
mod preallocation;
mod store;
mod survey;
mod twins;
mod verify;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

pub(crate) use descriptor::Descriptor;
pub(crate) use device::{Device, DeviceKey, Devices};
pub(crate) use files::read_descriptor;
pub(crate) use labels::{Label, RingPlace};
pub(crate) use store::{Part, Store};
pub use survey::Finding;
pub(crate) use twins::Twins;
pub(crate) use verify::Expect;

use crate::io::Disk;

/// One directory's view of its devices, which may be none.
#[derive(Clone)]
pub(crate) struct Volume {
    disk: Arc<dyn Disk>,
    pub dir: PathBuf,
    pub label: Label,
    /// In the order of `label.devices`.
    members: Vec<Member>,
    /// Which device the next file starts on.
    turn: Arc<AtomicUsize>,
}

#[derive(Clone)]
struct Member {
    id: u64,
    device: Arc<Device>,
    /// This directory's parts.
    folder: PathBuf,
    /// The folder may have missed the last raise of the generation.
    lags: bool,
}

impl Member {
    fn new(id: u64, device: Arc<Device>, owner: u64) -> Self {
        Self { id, folder: device.path.join(format!("{owner:016x}")), device, lags: false }
    }
}

impl Volume {
    pub fn has_devices(&self) -> bool {
        !self.members.is_empty()
    }

    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        self.members.iter().map(|member| &*member.folder)
    }

    fn disk(&self) -> &dyn Disk {
        &*self.disk
    }
}
