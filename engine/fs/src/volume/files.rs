//! Creating, opening, sharing and releasing the parts of striped files.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use super::{Descriptor, Member, Part, Store, Twins, Volume};
use crate::error::{Context, Error, ErrorKind, Result, optional};
use crate::io::{Disk, Handle, Open, Stat, sync_dir};
use crate::names;
use crate::options::FsOptions;
use crate::page::PAGE_BYTES;

/// The descriptor that a file holds, if it is one.
pub(crate) fn read_descriptor(
    disk: &dyn Disk,
    path: &Path,
    stat: &Stat,
) -> Result<Option<Descriptor>> {
    if stat.is_dir || !Descriptor::has_length(stat.len) {
        return Ok(None);
    }
    Descriptor::read(&Handle::open(disk, path, Open::READ)?)
}

impl Volume {
    /// Creates an empty striped file at `path`, where there must be nothing, on any device but
    /// `avoid`. Says `false` if there is no such device.
    pub fn create(&self, path: &Path, options: &FsOptions, avoid: Option<u64>) -> Result<bool> {
        let devices = self.choose_devices(options.device_reserve, avoid);
        if devices.is_empty() {
            return Ok(false);
        }
        let descriptor = Descriptor {
            id: self.disk.random(),
            len: 0,
            layout: options.layout,
            stripe_pages: (options.stripe_size / PAGE_BYTES) as u32,
            devices,
        };
        // By way of a draft, so that the name never holds half a descriptor.
        let draft = self.dir.join(format!("{}{:016x}", names::DRAFT, descriptor.id));
        let prepare = || {
            for member in self.members_of(path, &descriptor)? {
                Handle::open(
                    self.disk(),
                    &member.folder.join(descriptor.part_name()),
                    Open::CREATE,
                )?;
                sync_dir(self.disk(), &member.folder)?;
            }
            Handle::open(self.disk(), &draft, Open::CREATE)?.write_sector(&descriptor.encode())
        };
        if let Err(error) = prepare() {
            // The next sweep removes whatever these leave.
            let _ = self.disk.remove(&draft);
            let _ = self.remove_parts(&descriptor);
            return Err(error);
        }
        self.disk.rename(&draft, path).context(path, "create").map(|()| true)
    }

    /// The devices with room, starting one later each time so that small files spread evenly.
    fn choose_devices(&self, reserve: u64, avoid: Option<u64>) -> Vec<u64> {
        let members = self.members.iter().filter(|member| Some(member.id) != avoid);
        let free: Vec<_> =
            members.map(|it| (it.id, self.disk.free_space(&it.folder).unwrap_or(0))).collect();
        // When all are nearly full, the roomier half of the range still takes files.
        let most = free.iter().map(|&(_, bytes)| bytes).max().unwrap_or(0);
        let enough = reserve.min(most / 2);
        let mut chosen: Vec<_> = free.iter().filter(|it| it.1 >= enough).map(|it| it.0).collect();
        // Relaxed: any turn will do.
        let turn = self.turn.fetch_add(1, Relaxed) % chosen.len().max(1);
        chosen.rotate_left(turn);
        chosen
    }

    fn members_of(&self, path: &Path, descriptor: &Descriptor) -> Result<Vec<&Member>> {
        let member = |id: &u64| {
            self.members.iter().find(|member| member.id == *id).ok_or_else(|| {
                let problem = format!(
                    "this striped file has a part on device {id:016x}, which its directory lacks"
                );
                Error::at(ErrorKind::Mismatch, path, problem)
            })
        };
        descriptor.devices.iter().map(member).collect()
    }

    pub fn open(&self, path: &Path, descriptor: Descriptor, how: Open) -> Result<Store> {
        let open_part = |member: &Member| {
            let part = member.folder.join(descriptor.part_name());
            let handle =
                optional(Handle::open(self.disk(), &part, how.direct()))?.ok_or_else(|| {
                    Error::at(ErrorKind::Damaged, path, format!("its part {part:?} is missing"))
                })?;
            Ok(Part { handle: handle.into(), device: member.device.clone() })
        };
        let members = self.members_of(path, &descriptor)?;
        let parts = members.into_iter().map(open_part).collect::<Result<_>>()?;
        Store::striped(Handle::open(self.disk(), path, how)?, descriptor, parts, how)
    }

    /// Links a file's parts, durably, into the folders of `to`.
    pub fn share_parts(&self, path: &Path, descriptor: &Descriptor, to: &Self) -> Result<()> {
        let theirs = to.members_of(path, descriptor).map_err(|_| {
            let problem = format!("{:?} does not have this striped file's devices", to.dir);
            Error::at(ErrorKind::Unsupported, path, problem)
        })?;
        for (ours, theirs) in self.members_of(path, descriptor)?.into_iter().zip(theirs) {
            let [from, link] = [ours, theirs].map(|it| it.folder.join(descriptor.part_name()));
            match self.disk.link(&from, &link).context(&link, "link") {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => sync_dir(self.disk(), &theirs.folder)?,
            }
        }
        Ok(())
    }

    /// Frees the parts of a file that has lost a name here, unless it has another. `before` is
    /// how the file looked while it had the name.
    pub fn release_parts(
        &self,
        descriptor: &Descriptor,
        before: &Stat,
        twins: &mut Twins,
    ) -> Result<()> {
        sync_dir(self.disk(), &self.dir)?;
        if twins.remain(self.disk(), &self.dir, before)? {
            return Ok(());
        }
        self.remove_parts(descriptor)
    }

    fn remove_parts(&self, descriptor: &Descriptor) -> Result<()> {
        for member in self.members.iter().filter(|it| descriptor.devices.contains(&it.id)) {
            let part = member.folder.join(descriptor.part_name());
            optional(self.disk.remove(&part).context(&part, "remove"))?;
        }
        Ok(())
    }

    /// The free bytes of all the devices.
    pub fn free_space(&self) -> Result<u64> {
        let mut counted = Vec::new();
        let mut total = 0_u64;
        for Member { folder, .. } in &self.members {
            let file_system = self.disk.stat(folder).context(folder, "inspect")?.device;
            if !counted.contains(&file_system) {
                counted.push(file_system);
                total =
                    total.saturating_add(self.disk.free_space(folder).context(folder, "inspect")?);
            }
        }
        Ok(total)
    }

    /// Opens each folder's label for direct I/O, so that a refusal shows before the first write.
    pub fn probe_direct_io(&self) -> Result<()> {
        let probe = |path: &Path| Handle::open(self.disk(), path, Open::READ.direct()).map(drop);
        if self.members.is_empty() {
            return probe(&self.dir.join(names::LOCK));
        }
        self.members.iter().try_for_each(|it| probe(&it.folder.join(names::FOLDER_LABEL)))
    }
}
