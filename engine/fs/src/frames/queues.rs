//! The queues of one set, as lists threaded through its frames.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    Free,
    /// Pages that nobody is expected to read: the first victims under every policy.
    Cold,
    /// S3-FIFO's probation.
    Small,
    Main,
    /// Frames that the pool has not grown into, or is shrinking out of.
    Retired,
}

const QUEUES: usize = 5;

#[derive(Clone, Copy)]
struct Link {
    older: u16,
    newer: u16,
    queue: Queue,
}

/// Every frame is on exactly one queue. Each queue is a ring through a sentinel of its own.
pub(super) struct Queues {
    links: Box<[Link]>,
    lens: [u16; QUEUES],
}

impl Queues {
    /// All frames start retired.
    pub fn new(frames: u16) -> Self {
        let alone = |at| Link { older: at, newer: at, queue: Queue::Retired };
        let links = (0..frames + QUEUES as u16).map(alone).collect();
        let mut queues = Self { links, lens: [0; QUEUES] };
        (0..frames).for_each(|frame| queues.append(frame, Queue::Retired));
        queues
    }

    fn sentinel(&self, queue: Queue) -> u16 {
        (self.links.len() - QUEUES + queue as usize) as u16
    }

    pub fn len(&self, queue: Queue) -> usize {
        self.lens[queue as usize].into()
    }

    pub fn queue_of(&self, frame: u16) -> Queue {
        self.links[usize::from(frame)].queue
    }

    pub fn oldest(&self, queue: Queue) -> Option<u16> {
        self.iter(queue).next()
    }

    /// Oldest first.
    pub fn iter(&self, queue: Queue) -> impl Iterator<Item = u16> {
        let mut at = self.sentinel(queue);
        (0..self.len(queue)).map(move |_| {
            at = self.links[usize::from(at)].newer;
            at
        })
    }

    /// Makes `frame` the newest of `queue`.
    pub fn move_to(&mut self, frame: u16, queue: Queue) {
        let Link { older, newer, queue: from } = self.links[usize::from(frame)];
        self.links[usize::from(older)].newer = newer;
        self.links[usize::from(newer)].older = older;
        self.lens[from as usize] -= 1;
        self.append(frame, queue);
    }

    fn append(&mut self, frame: u16, queue: Queue) {
        let sentinel = self.sentinel(queue);
        let older = std::mem::replace(&mut self.links[usize::from(sentinel)].older, frame);
        self.links[usize::from(older)].newer = frame;
        self.links[usize::from(frame)] = Link { older, newer: sentinel, queue };
        self.lens[queue as usize] += 1;
    }
}
