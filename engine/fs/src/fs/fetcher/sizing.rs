//! How many threads fetch for asynchronous reads, and on which nodes.

/// Starting and ending a read takes about a quarter of the processor time of the miss around it.
const CORES_FOR_A_RING: usize = 4;
/// A ring's thread moves a few hundred thousand reads a second, and a fast SSD about a million.
const RINGS_FOR_A_DEVICE: usize = 4;
/// Without rings, each read in flight takes a thread.
const THREADS_FOR_A_DEVICE: usize = 16;
const MOST_POOL_THREADS: usize = 128;

pub(super) struct Machine {
    /// Those that this process may use.
    pub cores: usize,
    /// The nodes that have processors, or none if placement does not matter.
    pub nodes: Vec<usize>,
    /// The node of each device, where that is known.
    pub devices: Vec<Option<usize>>,
    pub has_rings: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct GroupSize {
    /// `None` runs anywhere.
    pub node: Option<usize>,
    pub rings: usize,
    pub pool_threads: usize,
}

impl Machine {
    /// One group for each node that has devices, and at least one. One that runs anywhere is first.
    pub fn groups(&self) -> Vec<GroupSize> {
        let known = |node: &Option<usize>| node.filter(|node| self.nodes.contains(node));
        let mut devices: Vec<_> = self.devices.iter().map(known).collect();
        devices.resize(devices.len().max(1), None);
        devices.sort_unstable();
        let size = |group: &[Option<usize>]| {
            let reachable = self.cores / group[0].map_or(1, |_| self.nodes.len());
            // Misses spread over the devices, whichever cores they come from.
            let served = self.cores * group.len() / devices.len();
            let rings = (served / CORES_FOR_A_RING).min(reachable / 2);
            let (rings, pool_threads) = match self.has_rings {
                true => (rings.clamp(1, RINGS_FOR_A_DEVICE * group.len()), (served / 2).max(4)),
                false => (0, (THREADS_FOR_A_DEVICE * group.len()).max(2 * served)),
            };
            GroupSize { node: group[0], rings, pool_threads: pool_threads.min(MOST_POOL_THREADS) }
        };
        devices.chunk_by(|one, other| one == other).map(size).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes(
        (cores, nodes): (usize, &[usize]),
        devices: &[Option<usize>],
        has_rings: bool,
    ) -> Vec<(Option<usize>, usize, usize)> {
        let machine = Machine { cores, nodes: nodes.into(), devices: devices.into(), has_rings };
        machine.groups().into_iter().map(|it| (it.node, it.rings, it.pool_threads)).collect()
    }

    const SMALL: (usize, &[usize]) = (2, &[]);
    const LARGE: (usize, &[usize]) = (64, &[0, 1]);

    #[test]
    fn a_small_machine_has_one_ring_whatever_its_devices() {
        for devices in [&[][..], &[None], &[Some(0); 8]] {
            assert_eq!(sizes(SMALL, devices, true), [(None, 1, 4)]);
        }
        assert_eq!(sizes((1, &[0, 1]), &[Some(1)], true), [(Some(1), 1, 4)]);
    }

    #[test]
    fn rings_follow_the_cores_and_sit_with_their_devices() {
        let even = [Some(0), Some(1)].repeat(4);
        assert_eq!(sizes(LARGE, &even, true), [(Some(0), 8, 16), (Some(1), 8, 16)]);
        assert_eq!(sizes(LARGE, &[Some(1); 8], true), [(Some(1), 16, 32)]);
        assert_eq!(sizes((128, &[0, 1, 2, 3]), &[Some(2); 8], true), [(Some(2), 16, 64)]);
    }

    #[test]
    fn one_device_needs_few_rings() {
        assert_eq!(sizes(LARGE, &[Some(0)], true), [(Some(0), 4, 32)]);
    }

    #[test]
    fn devices_on_no_node_with_processors_are_read_from_anywhere() {
        let devices = [Some(1), None, Some(7), Some(1)];
        assert_eq!(sizes(LARGE, &devices, true), [(None, 8, 16), (Some(1), 8, 16)]);
    }

    #[test]
    fn without_rings_there_are_threads_to_fill_each_device_up_to_a_bound() {
        assert_eq!(sizes(SMALL, &[None], false), [(None, 0, 16)]);
        let even = [Some(0), Some(1)].repeat(4);
        assert_eq!(sizes(LARGE, &even, false), [(Some(0), 0, 64), (Some(1), 0, 64)]);
        assert_eq!(sizes((512, &[]), &[None; 24], false), [(None, 0, 128)]);
    }
}
