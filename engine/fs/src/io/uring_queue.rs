//! A [`ReadQueue`] on io_uring. Its ring is not the one for batches, so a thread can run a batch
//! while it has queued reads in flight.
//!
//! The kernel has a read's buffer from submission to completion. The buffer stays in its slot for
//! that time, and dropping the queue waits until every slot is empty.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::task::{Wake, Waker};

use io_uring::{IoUring, opcode, squeue, types};

use super::fd_pool::{FdPool, Kept, Permit};
use super::queue::{Buffer, EndedRead, QUEUE_DEPTH, QueuedRead, ReadQueue};
use super::uring::{bytes_moved, new_ring, survive};
use crate::counter::SpreadCounter;

/// The tag of the request that watches the wake-up descriptor.
const WAKE_UP: u64 = u64::MAX;

thread_local!(static IDLE_RING: Cell<Option<Box<Ring>>> = const { Cell::new(None) });

struct WakeUp((OwnedFd, Permit, Kept));

impl Wake for WakeUp {
    fn wake(self: Arc<Self>) {
        // It fails only if the count is full, and the ring has then been woken already.
        let _ = rustix::io::write(&self.0.0, &1_u64.to_ne_bytes());
    }
}

fn eventfd() -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    match unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) } {
        -1 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new, so nothing else owns it.
        fd => Ok(unsafe { OwnedFd::from_raw_fd(fd) }),
    }
}

struct Ring {
    uring: IoUring,
    slots: [Option<Buffer>; QUEUE_DEPTH],
    in_flight: usize,
    wake_up: Option<Arc<WakeUp>>,
    is_watching: bool,
    _descriptor: (Permit, Kept),
}

impl Ring {
    fn new() -> io::Result<Box<Self>> {
        let (uring, permit, kept) = FdPool::of_process().open_spare(new_ring)?;
        Ok(Box::new(Self {
            uring,
            slots: [const { None }; _],
            in_flight: 0,
            wake_up: None,
            is_watching: false,
            _descriptor: (permit, kept),
        }))
    }

    /// # Safety
    /// The entry's descriptor must stay open until `enter` returns, and its buffer until it ends.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise is the same.
        while unsafe { self.uring.submission().push(entry) }.is_err() {
            self.enter(false);
        }
    }

    /// Returns once the kernel has taken every entry, and with it a reference to each file.
    fn enter(&mut self, wait: bool) {
        loop {
            if let Err(error) = self.uring.submit_and_wait(wait.into()) {
                survive(&error);
            }
            if self.uring.submission().is_empty() {
                return;
            }
        }
    }

    fn watch_for_wake_up(&mut self) {
        let Some(wake_up) = self.wake_up.as_ref().filter(|_| !self.is_watching) else { return };
        let poll = opcode::PollAdd::new(types::Fd(wake_up.0.0.as_raw_fd()), libc::POLLIN as u32);
        // SAFETY: the ring owns the descriptor, and a poll has no buffer.
        unsafe { self.push(&poll.build().user_data(WAKE_UP)) };
        self.is_watching = true;
    }

    fn reap(&mut self, mut each: impl FnMut(EndedRead)) {
        for done in self.uring.completion() {
            let tag = done.user_data() as usize;
            if let Some(buffer) = self.slots.get_mut(tag).and_then(Option::take) {
                self.in_flight -= 1;
                each(EndedRead { tag, buffer, result: bytes_moved(done.result()) });
            } else if let Some(wake_up) = &self.wake_up {
                self.is_watching = false;
                // Only to reset the count.
                let _ = rustix::io::read(&wake_up.0.0, &mut [0_u8; 8]);
            }
        }
    }
}

pub(super) struct UringQueue<'a> {
    /// `None` only while it is dropped.
    ring: Option<Box<Ring>>,
    batches: &'a SpreadCounter,
    requests: &'a SpreadCounter,
}

impl<'a> UringQueue<'a> {
    pub fn new(batches: &'a SpreadCounter, requests: &'a SpreadCounter) -> io::Result<Self> {
        let idle = IDLE_RING.try_with(Cell::take).ok().flatten();
        Ok(Self { ring: Some(idle.map_or_else(Ring::new, Ok)?), batches, requests })
    }
}

impl ReadQueue for UringQueue<'_> {
    fn exchange(&mut self, starting: &mut Vec<QueuedRead>, ended: &mut Vec<EndedRead>, wait: bool) {
        let Some(ring) = &mut self.ring else { return };
        if !starting.is_empty() {
            self.batches.add(1);
            self.requests.add(starting.len() as u64);
        }
        for read in starting.iter_mut() {
            let (tag, buffer) = (read.tag, std::mem::replace(&mut read.buffer, Buffer::zeroed(0)));
            let (Some(fd), Some(slot @ None)) = (read.file.fd(), ring.slots.get_mut(tag)) else {
                let result = Err(io::ErrorKind::InvalidInput.into());
                ended.push(EndedRead { tag, buffer, result });
                continue;
            };
            let (fd, buffer) = (types::Fd(fd.as_raw_fd()), slot.insert(buffer));
            let entry = opcode::Read::new(fd, buffer.as_mut_ptr(), buffer.len() as u32);
            ring.in_flight += 1;
            // SAFETY: `starting` keeps the file open until after `enter`. The bytes are on the
            // heap, and only `reap` takes them out of their slot.
            unsafe { ring.push(&entry.offset(read.offset).build().user_data(tag as u64)) };
        }
        let wait = wait && ended.is_empty() && ring.in_flight > 0;
        if wait {
            ring.watch_for_wake_up();
        }
        ring.enter(wait);
        starting.clear();
        ring.reap(|read| ended.push(read));
    }

    fn waker(&mut self) -> Option<Waker> {
        let ring = self.ring.as_mut()?;
        if ring.wake_up.is_none() {
            ring.wake_up = Some(Arc::new(WakeUp(FdPool::of_process().open_spare(eventfd).ok()?)));
        }
        ring.wake_up.clone().map(Waker::from)
    }
}

impl Drop for UringQueue<'_> {
    fn drop(&mut self) {
        let Some(mut ring) = self.ring.take() else { return };
        while ring.in_flight > 0 {
            ring.enter(true);
            ring.reap(drop);
        }
        // A thread that is ending closes the ring instead.
        let _ = IDLE_RING.try_with(|idle| idle.set(Some(ring)));
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::io::host_file::HostFile;

    /// A read of an empty pipe stands for a slow device.
    #[test]
    fn a_read_ends_and_a_waker_wakes_while_another_read_is_in_flight() {
        let counter = SpreadCounter::default();
        let Ok(mut queue) = UringQueue::new(&counter, &counter) else { return };
        let (mut starting, mut ended) = (Vec::new(), Vec::new());
        let [mut slow, mut fast] = [0, 1].map(|tag| {
            let (reader, writer) = io::pipe().unwrap();
            let file = Arc::new(HostFile::new(OwnedFd::from(reader).into()));
            starting.push(QueuedRead { tag, file, offset: 0, buffer: Buffer::zeroed(4) });
            writer
        });
        queue.exchange(&mut starting, &mut ended, false);
        let waker = queue.waker().unwrap();
        std::thread::spawn(|| waker.wake());
        queue.exchange(&mut starting, &mut ended, true);
        assert!(ended.is_empty());
        for (writer, tag, bytes) in [(&mut fast, 1, b"fast"), (&mut slow, 0, b"slow")] {
            writer.write_all(bytes).unwrap();
            while ended.is_empty() {
                queue.exchange(&mut starting, &mut ended, true);
            }
            let read = ended.remove(0);
            assert_eq!((read.tag, &*read.buffer, ended.len()), (tag, &bytes[..], 0));
        }
    }
}
