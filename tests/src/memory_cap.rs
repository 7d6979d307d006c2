//! A memory limit that the kernel enforces, as it would on a container.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

/// A child of this process's own memory cgroup, removed when this is dropped. Drop its servers
/// first.
pub struct MemoryCap(PathBuf);

impl MemoryCap {
    /// Fails without the right to make such a group. No existing group is changed.
    pub fn new(bytes: u64) -> io::Result<Self> {
        let memberships = fs::read_to_string("/proc/self/cgroup")?;
        let group_of = |controller: &str| {
            memberships.lines().find_map(|line| {
                let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
                controllers.split(',').any(|it| it == controller).then_some(group)
            })
        };
        let root = Path::new("/sys/fs/cgroup");
        let (parent, limit, (swap_limit, no_swap)) = match (group_of("memory"), group_of("")) {
            (Some(version_1), _) => (
                root.join("memory").join(version_1),
                "memory.limit_in_bytes",
                ("memory.memsw.limit_in_bytes", bytes),
            ),
            (None, Some(version_2)) => (root.join(version_2), "memory.max", ("memory.swap.max", 0)),
            (None, None) => return Err(io::Error::other("this process is in no memory cgroup")),
        };
        let dir = parent.join(format!("tierkv-test-{}", std::process::id()));
        fs::create_dir(&dir)?;
        let cap = Self(dir);
        fs::write(cap.0.join(limit), bytes.to_string())?;
        if cap.0.join(swap_limit).exists() {
            fs::write(cap.0.join(swap_limit), no_swap.to_string())?;
        }
        Ok(cap)
    }

    /// The file to which a process writes its id to join.
    pub(crate) fn members(&self) -> PathBuf {
        self.0.join("cgroup.procs")
    }

    fn kills(&self) -> Option<u64> {
        let read = |name| fs::read_to_string(self.0.join(name));
        let events = read("memory.oom_control").or_else(|_| read("memory.events")).ok()?;
        events.lines().find_map(|line| line.strip_prefix("oom_kill "))?.parse().ok()
    }
}

impl Drop for MemoryCap {
    fn drop(&mut self) {
        // Such a server leaves nothing in its log.
        if let Some(kills @ 1..) = self.kills() {
            eprintln!("The kernel killed the server at its memory cap, {kills} time(s).");
        }
        if let Err(error) = fs::remove_dir(&self.0) {
            eprintln!("cannot remove {}: {error}", self.0.display());
        }
    }
}
