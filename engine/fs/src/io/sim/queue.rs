//! Queued reads, which end in any order, and reads that a test holds back.

use std::any::Any;
use std::io::IoSliceMut;
use std::path::Path;
use std::time::Duration;

use super::SimDisk;
use super::file::SimFile;
use crate::io::{EndedRead, QueuedRead, ReadQueue};

const PAUSE: Duration = Duration::from_micros(200);

impl SimDisk {
    /// Keeps the reads of one file from ending, or with `None` lets them go.
    pub fn hold_reads(&self, path: Option<&Path>) {
        *self.0.held.lock() = path.map(Path::to_owned);
    }

    fn is_held(&self, path: &Path) -> bool {
        self.0.held.lock().as_deref() == Some(path)
    }

    pub(super) fn wait_while_held(&self, path: &Path) {
        while self.is_held(path) {
            std::thread::sleep(PAUSE);
        }
    }
}

pub(super) struct SimQueue<'a> {
    pub disk: &'a SimDisk,
    pub in_flight: Vec<QueuedRead>,
}

impl ReadQueue for SimQueue<'_> {
    fn exchange(&mut self, starting: &mut Vec<QueuedRead>, ended: &mut Vec<EndedRead>, wait: bool) {
        let mut machine = self.disk.machine();
        machine.batches += u64::from(!starting.is_empty());
        machine.requests += starting.len() as u64;
        self.in_flight.append(starting);
        machine.world.rng.shuffle(&mut self.in_flight);
        drop(machine);
        let may_end = |read: &QueuedRead| {
            let file = (&*read.file as &dyn Any).downcast_ref::<SimFile>();
            !file.is_some_and(|file| self.disk.is_held(&file.path))
        };
        match self.in_flight.iter().position(may_end) {
            _ if !wait => {}
            None => std::thread::sleep(PAUSE),
            Some(index) => {
                let mut read = self.in_flight.swap_remove(index);
                let buffers = &mut [IoSliceMut::new(&mut read.buffer)];
                let result = read.file.read_at(buffers, read.offset);
                ended.push(read.end(result));
            }
        }
    }
}
