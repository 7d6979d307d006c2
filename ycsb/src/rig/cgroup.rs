//! Control groups of our own, version 1 or 2. No group that already exists is changed.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, ensure};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Version {
    V1,
    V2,
}

/// A new child group, removed on drop.
pub(crate) struct Cgroup {
    dir: PathBuf,
    version: Version,
}

impl Cgroup {
    /// A child of `parent`, or else of this process's own group. The controller goes by its name
    /// in each version.
    fn create(v1_name: &str, v2_name: &str, parent: Option<&Path>) -> Result<Self> {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let parent = match parent {
            Some(parent) => parent.to_owned(),
            None => {
                let read = |path| fs::read_to_string(path).context(path);
                own_group(&read("/proc/self/cgroup")?, &read("/proc/self/mountinfo")?, v1_name)
                    .with_context(|| {
                        format!("no cgroup file system has the {v2_name} controller")
                    })?
            }
        };
        let version = match fs::read_to_string(parent.join("cgroup.subtree_control")) {
            Ok(enabled) => {
                ensure!(
                    enabled.split_whitespace().any(|name| name == v2_name),
                    "{} does not hand the {v2_name} controller to its children; \
                     name a cgroup that does with --cgroup",
                    parent.display()
                );
                Version::V2
            }
            Err(_) => Version::V1,
        };
        ensure!(parent.join("cgroup.procs").exists(), "{} is not a cgroup", parent.display());
        let number = CREATED.fetch_add(1, Ordering::SeqCst);
        let dir = parent.join(format!("tierkv-bench-{}-{number}", std::process::id()));
        fs::create_dir(&dir)
            .with_context(|| format!("cannot make a cgroup in {}", parent.display()))?;
        Ok(Self { dir, version })
    }

    /// A group whose I/O can be limited.
    pub(super) fn for_io(parent: Option<&Path>) -> Result<Self> {
        Self::create("blkio", "io", parent)
    }

    /// Limits reads and writes of the block device `MAJOR:MINOR`, each to so much a second.
    pub(super) fn limit_io(&self, device: &str, bytes: u64, reads: u64) -> Result<()> {
        if self.version == Version::V2 {
            return self
                .write("io.max", format!("{device} rbps={bytes} wbps={bytes} riops={reads}"));
        }
        [("read_bps", bytes), ("write_bps", bytes), ("read_iops", reads)].iter().try_for_each(
            |(limit, value)| {
                self.write(&format!("blkio.throttle.{limit}_device"), format!("{device} {value}"))
            },
        )
    }

    pub fn add_process(&self, id: u32) -> Result<()> {
        self.write("cgroup.procs", id)
    }

    fn write(&self, name: &str, value: impl Display) -> Result<()> {
        let path = self.dir.join(name);
        fs::write(&path, value.to_string())
            .with_context(|| format!("cannot set {}", path.display()))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        super::remove_patiently(self.dir.display(), || fs::remove_dir(&self.dir));
    }
}

/// A bound on the memory of the processes in a group, the kernel's cache of their files included.
pub(crate) struct MemoryCap(Cgroup);

impl MemoryCap {
    pub fn new(bytes: u64, parent: Option<&Path>) -> Result<Self> {
        let group = Cgroup::create("memory", "memory", parent)?;
        let (limit, swap, no_swap) = match group.version {
            Version::V1 => ("memory.limit_in_bytes", "memory.memsw.limit_in_bytes", bytes),
            Version::V2 => ("memory.max", "memory.swap.max", 0),
        };
        group.write(limit, bytes)?;
        if group.dir.join(swap).exists() {
            group.write(swap, no_swap)?;
        }
        Ok(Self(group))
    }

    pub fn group(&self) -> &Cgroup {
        &self.0
    }

    /// The most that the group has used. Version 2 tells it from Linux 5.19.
    pub fn peak_bytes(&self) -> Option<u64> {
        let name = match self.0.version {
            Version::V1 => "memory.max_usage_in_bytes",
            Version::V2 => "memory.peak",
        };
        fs::read_to_string(self.0.dir.join(name)).ok()?.trim().parse().ok()
    }
}

/// This process's group in the version 1 hierarchy of `controller`, or else in the unified one.
fn own_group(memberships: &str, mounts: &str, controller: &str) -> Option<PathBuf> {
    let lists = |list: &str, wanted: &str| list.split(',').any(|name| name == wanted);
    [("cgroup", controller), ("cgroup2", "")].into_iter().find_map(|(file_system, controller)| {
        let group = memberships.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            lists(controllers, controller).then_some(Path::new(group))
        })?;
        mounts.lines().find_map(|line| {
            let (mount, source) = line.split_once(" - ")?;
            let mut source = source.split(' ');
            let (kind, options) = (source.next()?, source.nth(1)?);
            let mut mount = mount.split(' ');
            let (root, mount_point) = (mount.nth(3)?, mount.next()?);
            let fits = kind == file_system && (controller.is_empty() || lists(options, controller));
            fits.then_some(Path::new(mount_point).join(group.strip_prefix(root).ok()?))
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOUNTS: &str = "\
30 25 0:26 / /sys/fs/cgroup/unified rw shared:4 - cgroup2 cgroup2 rw,nsdelegate
31 25 0:27 /box /sys/fs/cgroup/memory rw - cgroup cgroup rw,cpu,memory";

    #[test]
    fn the_own_group_is_found_in_either_version() {
        let find = |memberships| own_group(memberships, MOUNTS, "memory");
        assert_eq!(find("4:cpu,memory:/box/a\n0::/b"), Some("/sys/fs/cgroup/memory/a".into()));
        assert_eq!(find("3:pids:/\n0::/b"), Some("/sys/fs/cgroup/unified/b".into()));
        assert_eq!(find("3:pids:/"), None);
    }

    #[test]
    fn version_2_takes_its_own_files_and_needs_the_controller_handed_down() {
        let parent = tempfile::tempdir().unwrap();
        fs::write(parent.path().join("cgroup.procs"), "").unwrap();
        fs::write(parent.path().join("cgroup.subtree_control"), "cpu io\n").unwrap();
        let refusal = MemoryCap::new(1 << 30, Some(parent.path())).err().unwrap();
        assert!(refusal.to_string().contains("does not hand the memory controller"));

        let group = Cgroup::for_io(Some(parent.path())).unwrap();
        group.limit_io("7:1", 500, 30).unwrap();
        let limits = group.dir.join("io.max");
        assert_eq!(fs::read_to_string(&limits).unwrap(), "7:1 rbps=500 wbps=500 riops=30");
        fs::remove_file(limits).unwrap();
        drop(group);
        assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 2);
    }
}
