//! Queued reads of pooled files. A read needs its descriptor only while it is being started, so a
//! thread holds none between two exchanges.

use std::any::Any;
use std::io;
use std::sync::Arc;
use std::task::Waker;

use super::budget::Patience;
use super::file::{Lease, PooledFile};
use crate::io::{EndedRead, QueuedRead, ReadQueue};

pub(super) struct PooledQueue<'a> {
    queue: Box<dyn ReadQueue + 'a>,
    leases: Vec<Arc<Lease>>,
}

impl<'a> PooledQueue<'a> {
    pub fn new(queue: Box<dyn ReadQueue + 'a>) -> Self {
        Self { queue, leases: Vec::new() }
    }
}

impl ReadQueue for PooledQueue<'_> {
    fn exchange(&mut self, starting: &mut Vec<QueuedRead>, ended: &mut Vec<EndedRead>, wait: bool) {
        let mut next = 0;
        while let Some(read) = starting.get_mut(next) {
            let file = (&*read.file as &dyn Any).downcast_ref::<PooledFile>();
            let file = file.ok_or_else(|| io::Error::from(io::ErrorKind::InvalidInput));
            match file.and_then(|file| file.lease(Patience::GiveUp)) {
                Ok(lease) => {
                    read.file = lease.file.clone();
                    self.leases.push(lease);
                    next += 1;
                }
                Err(error) => ended.push(starting.swap_remove(next).end(Err(error))),
            }
        }
        self.queue.exchange(starting, ended, wait);
        self.leases.clear();
    }

    fn waker(&mut self) -> Option<Waker> {
        self.queue.waker()
    }
}
