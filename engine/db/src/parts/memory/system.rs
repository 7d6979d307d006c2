//! What the kernel says of memory.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

use super::Plan;

/// Three quarters of the cgroup's limit, and at most half the RAM.
pub(crate) fn default_budget() -> u64 {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let limit = cgroup_limit(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo"));
    limit.map_or(u64::MAX, |limit| limit / 4 * 3).min(ram() / 2).max(Plan::MIN_BUDGET)
}

pub(crate) fn ram() -> u64 {
    let info = rustix::system::sysinfo();
    info.totalram as u64 * u64::from(info.mem_unit)
}

/// The budget for which caches reserve address space, so that `budget` can be raised that far.
/// Where address space is rationed, there is no room to spare.
pub(crate) fn largest_budget(budget: u64) -> u64 {
    let is_strict =
        fs::read_to_string("/proc/sys/vm/overcommit_memory").is_ok_and(|mode| mode.trim() == "2");
    let is_limited =
        [Resource::As, Resource::Data].iter().any(|&it| getrlimit(it).current.is_some());
    if is_strict || is_limited { budget } else { budget.max(ram()) }
}

/// The tightest limit on the process's cgroup and those above it, in version 1 or 2.
fn cgroup_limit(cgroups: &str, mounts: &str) -> Option<u64> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let limit_under = |mount: &str| {
        let (place, kind) = mount.split_once(" - ")?;
        let (version_2, files): (_, &[_]) = match kind.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => (true, &["memory.max", "memory.high"]),
            ["cgroup", _, options] if has_memory(options) => (false, &["memory.limit_in_bytes"]),
            _ => return None,
        };
        let own = cgroups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            if version_2 { controllers.is_empty() } else { has_memory(controllers) }.then_some(path)
        })?;
        // A container often sees only its own subtree, mounted as if it were the root.
        let mut fields = place.split(' ').skip(3);
        let (root, mounted_at) = (fields.next()?, Path::new(fields.next()?));
        let relative = Path::new(own).strip_prefix(root).unwrap_or(Path::new(""));
        let paths = relative
            .ancestors()
            .flat_map(|group| files.iter().map(move |file| mounted_at.join(group).join(file)));
        paths.filter_map(|path| fs::read_to_string(path).ok()?.trim().parse::<u64>().ok()).min()
    };
    mounts.lines().filter_map(limit_under).min()
}

/// The process's resident memory.
#[derive(Clone, Copy, Default)]
pub(super) struct Resident {
    pub anonymous: u64,
    /// Code, and shared mappings such as the ring and the tier.
    pub mapped: u64,
}

pub(super) struct Meter(Option<File>);

impl Meter {
    pub fn new() -> Self {
        Self(File::open("/proc/self/statm").ok())
    }

    pub fn read(&self) -> Option<Resident> {
        let mut text = [0; 160];
        let length = self.0.as_ref()?.read_at(&mut text, 0).ok()?;
        let mut pages = str::from_utf8(&text[..length]).ok()?.split(' ').skip(1);
        let page_size = rustix::param::page_size() as u64;
        let mut bytes = || Some(pages.next()?.parse::<u64>().ok()? * page_size);
        let (resident, mapped) = (bytes()?, bytes()?);
        Some(Resident { anonymous: resident.saturating_sub(mapped), mapped })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(files: &[(&str, &str)]) -> tempfile::TempDir {
        let dir = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = dir.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        dir
    }

    #[test]
    fn a_parent_limits_its_children_in_version_2() {
        let dir = tree(&[("a/memory.max", "4096\n"), ("a/b/memory.max", "max\n")]);
        let mounts = format!("30 1 0:26 / {} rw shared:4 - cgroup2 none rw", dir.path().display());
        assert_eq!(cgroup_limit("0::/a/b\n", &mounts), Some(4096));
        assert_eq!(cgroup_limit("0::/\n", &mounts), None);
    }

    #[test]
    fn a_container_finds_its_limit_at_the_mount_point_in_version_1() {
        let dir = tree(&[("memory.limit_in_bytes", "8192\n")]);
        let mounts =
            format!("9 1 0:2 /box/7 {} ro - cgroup cgroup rw,memory", dir.path().display());
        assert_eq!(cgroup_limit("5:cpu:/other\n4:memory:/box/7\n", &mounts), Some(8192));
    }
}
