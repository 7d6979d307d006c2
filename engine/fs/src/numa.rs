//! Which processors belong to which NUMA node.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

thread_local! {
    /// The node of the thread that this one is working for.
    static ASKER: Cell<Option<usize>> = const { Cell::new(None) };
}

/// How many processors this process may use, under its affinity and its quota.
pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(2, usize::from));
    *CORES
}

#[derive(Debug)]
struct Node {
    number: usize,
    cpus: Vec<usize>,
}

/// The nodes that have processors. A machine that does not say has one.
#[derive(Debug, Default)]
pub(crate) struct Topology(Vec<Node>);

impl Topology {
    pub fn of_this_machine() -> Self {
        Self::described_by(Path::new("/sys/devices/system/node"))
    }

    /// Reads a directory laid out like the kernel's: `node0/cpulist` and so on.
    pub fn described_by(dir: &Path) -> Self {
        let read_node = |entry: fs::DirEntry| {
            let number = entry.file_name().to_str()?.strip_prefix("node")?.parse().ok()?;
            let cpus = parse_list(&fs::read_to_string(entry.path().join("cpulist")).ok()?)?;
            Some(Node { number, cpus })
        };
        let entries = fs::read_dir(dir).into_iter().flatten().flatten();
        let mut nodes: Vec<_> = entries.filter_map(read_node).collect();
        nodes.sort_by_key(|node| node.number);
        Self(if nodes.len() > 1 { nodes } else { Vec::new() })
    }

    /// The kernel's number for each node, or one `None` if placement does not matter.
    pub fn nodes(&self) -> Vec<Option<usize>> {
        match self.0.as_slice() {
            [] => vec![None],
            nodes => nodes.iter().map(|node| Some(node.number)).collect(),
        }
    }

    /// The position in `nodes` of the node that this thread is running on, or working for.
    pub fn current(&self) -> usize {
        if self.0.is_empty() {
            return 0;
        }
        if let Some(node) = ASKER.get() {
            return node;
        }
        let cpu = sched_getcpu();
        self.0.iter().position(|node| node.cpus.contains(&cpu)).unwrap_or(0)
    }

    /// Runs `work` as if on another node, so that the pages that it loads are placed there.
    /// `node` is what `current` told another thread.
    pub fn on_behalf_of<T>(&self, node: usize, work: impl FnOnce() -> T) -> T {
        struct Restore(Option<usize>);
        impl Drop for Restore {
            fn drop(&mut self) {
                ASKER.set(self.0);
            }
        }
        let _restore = Restore(ASKER.replace(Some(node)));
        work()
    }

    /// Keeps this thread on a node, as far as the process is allowed there.
    pub fn move_thread_to(&self, number: usize) {
        let Some(node) = self.0.iter().find(|node| node.number == number) else { return };
        let Ok(allowed) = sched_getaffinity(None) else { return };
        let mut wanted = CpuSet::new();
        node.cpus.iter().filter(|&&cpu| allowed.is_set(cpu)).for_each(|&cpu| wanted.set(cpu));
        // An empty set is refused, and the thread then runs wherever it may.
        let _ = sched_setaffinity(None, &wanted);
    }
}

/// Reads `0-3,8`. An empty list, as of a node with memory alone, gives `None`.
fn parse_list(text: &str) -> Option<Vec<usize>> {
    let mut cpus = Vec::new();
    for span in text.trim().split(',') {
        let (first, last) = span.split_once('-').unwrap_or((span, span));
        cpus.extend(first.parse().ok()?..=last.parse::<usize>().ok()?.min(CpuSet::MAX_CPU - 1));
    }
    Some(cpus)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// Node 0 has a processor that does not exist, node 2 has all the real ones.
    pub fn running_on_the_second_node() -> Topology {
        let dir = tempfile::tempdir().unwrap();
        for (name, cpus) in [("node0", "1023\n"), ("node1", "\n"), ("node2", "0,1-1022\n")] {
            fs::create_dir(dir.path().join(name)).unwrap();
            fs::write(dir.path().join(name).join("cpulist"), cpus).unwrap();
        }
        Topology::described_by(dir.path())
    }

    #[test]
    fn nodes_without_processors_are_left_out() {
        let topology = running_on_the_second_node();
        assert_eq!(topology.nodes(), [Some(0), Some(2)]);
        assert_eq!(topology.current(), 1);
    }

    #[test]
    fn a_thread_moves_to_its_node() {
        let cpu = sched_getcpu();
        let topology = Topology(vec![
            Node { number: 0, cpus: vec![1023] },
            Node { number: 1, cpus: vec![cpu] },
        ]);
        let moved = std::thread::spawn(move || {
            topology.move_thread_to(1);
            sched_getaffinity(None).unwrap()
        });
        let allowed = moved.join().unwrap();
        assert!(allowed.is_set(cpu) && allowed.count() == 1);
    }
}
