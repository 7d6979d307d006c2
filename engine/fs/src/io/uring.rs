//! Batches through io_uring. Each thread has a ring of its own, so submitting takes no lock.
//!
//! The kernel borrows a request's buffers from submission to completion. `submit` therefore never
//! returns or unwinds while a request is in flight.

use std::cell::RefCell;
use std::io;
use std::os::fd::AsRawFd;

use io_uring::{IoUring, Probe, opcode, squeue, types};

use super::fd_pool::{FdPool, Kept, Permit};
use super::{Op, Request};

/// The most requests that one thread keeps in flight.
const DEPTH: u32 = 128;

/// The kernel prepares all that it is given before a device sees any of it, so an idle device gets
/// this many first.
const FIRST_SEND: usize = 4;

/// All that `entry_for` and the queues use.
const OPCODES: [(u8, &str); 5] = [
    (opcode::PollAdd::CODE, "poll"),
    (opcode::Read::CODE, "read"),
    (opcode::Readv::CODE, "readv"),
    (opcode::Writev::CODE, "writev"),
    (opcode::Fsync::CODE, "fsync"),
];

thread_local! {
    static RING: RefCell<Option<(IoUring, Permit, Kept)>> = const { RefCell::new(None) };
}

pub(super) fn new_ring() -> io::Result<IoUring> {
    // Deferred task work (Linux 6.1) spares the thread an interrupt for each completion.
    IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .build(DEPTH)
        .or_else(|_| IoUring::new(DEPTH))
}

/// Checks that the kernel lets this process create a ring and enter it, and has every operation.
pub(super) fn probe() -> io::Result<()> {
    let (mut ring, mut known) = (new_ring()?, Probe::new());
    // Linux 5.6 brought both the list and `Read`.
    ring.submitter().register_probe(&mut known).map_err(|cause| {
        io::Error::other(format!("it does not list its operations, as before Linux 5.6: {cause}"))
    })?;
    if let Some((_, name)) = OPCODES.iter().find(|(code, _)| !known.is_supported(*code)) {
        return Err(io::Error::other(format!("it lacks the operation `{name}`")));
    }
    // SAFETY: a no-op refers to no buffer and no descriptor.
    unsafe { ring.submission().push(&opcode::Nop::new().build()) }.map_err(io::Error::other)?;
    ring.submit_and_wait(1).map(drop)
}

/// Runs the batch, or fails with none of it started if this thread cannot have a ring.
pub(super) fn submit(batch: &mut [&mut Request<'_>]) -> io::Result<()> {
    let outcome = RING.try_with(|slot| {
        let mut slot = slot.borrow_mut();
        let (ring, ..) = match &mut *slot {
            Some(ring) => ring,
            empty => empty.insert(FdPool::of_process().open_spare(new_ring)?),
        };
        run(ring, batch);
        Ok(())
    });
    // Another thread-local's destructor may close a file after ours has run.
    outcome.unwrap_or_else(|_| {
        batch.iter_mut().for_each(|request| request.run());
        Ok(())
    })
}

fn run(ring: &mut IoUring, batch: &mut [&mut Request<'_>]) {
    let (mut next, mut in_flight) = (0, 0);
    while next < batch.len() || in_flight > 0 {
        let is_starting = next == 0 && batch.len() >= 2 * FIRST_SEND;
        let most = if is_starting { FIRST_SEND } else { DEPTH as usize };
        while next < batch.len() && in_flight < most {
            if let Some(entry) = entry_for(batch[next]) {
                // SAFETY: the descriptor, the vector of buffers and the buffers are all borrowed
                // through `batch`, and this function returns only after reaping the completion.
                if unsafe { ring.submission().push(&entry.user_data(next as u64)) }.is_err() {
                    break;
                }
                in_flight += 1;
            } else {
                batch[next].result = Err(io::ErrorKind::Unsupported.into());
            }
            next += 1;
        }
        // With more to send, wake early enough to keep the devices' queues full.
        let wanted = if next < batch.len() { in_flight.div_ceil(4) } else { in_flight };
        let wanted = if is_starting { 0 } else { wanted };
        if let Err(error) = ring.submit_and_wait(wanted) {
            survive(&error);
        }
        for done in ring.completion() {
            in_flight -= 1;
            batch[done.user_data() as usize].result = bytes_moved(done.result());
        }
    }
}

pub(super) fn bytes_moved(result: i32) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))
}

/// Returns if entering the ring may be tried again.
pub(super) fn survive(error: &io::Error) {
    match error.raw_os_error() {
        Some(libc::EINTR | libc::EBUSY) => {}
        Some(libc::EAGAIN | libc::ENOMEM) => {
            std::thread::sleep(std::time::Duration::from_millis(1))
        }
        _ => {
            // The kernel may still write to buffers that the caller would free, so only ending the
            // process is safe. The other errors all mean that the ring's descriptor was broken.
            tracing::error!(%error, "io_uring failed with requests in flight");
            std::process::abort();
        }
    }
}

fn entry_for(request: &mut Request<'_>) -> Option<squeue::Entry> {
    let fd = types::Fd(request.file.fd()?.as_raw_fd());
    // The standard library guarantees that its I/O slices have the layout of `iovec`.
    Some(match &mut request.op {
        // One buffer needs no vector, which the kernel would have to copy in.
        Op::Read(buffers) if buffers.len() == 1 => {
            let buffer = &mut buffers[0];
            opcode::Read::new(fd, buffer.as_mut_ptr(), buffer.len() as u32)
                .offset(request.offset)
                .build()
        }
        Op::Read(buffers) => {
            opcode::Readv::new(fd, buffers.as_mut_ptr().cast(), buffers.len() as u32)
                .offset(request.offset)
                .build()
        }
        Op::Write(buffers) => {
            opcode::Writev::new(fd, buffers.as_ptr().cast(), buffers.len() as u32)
                .offset(request.offset)
                .build()
        }
        Op::Sync => opcode::Fsync::new(fd).flags(types::FsyncFlags::DATASYNC).build(),
    })
}
