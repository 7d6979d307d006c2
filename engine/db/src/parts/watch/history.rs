//! The most recent commits, within a fixed number of bytes.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::encoding;
use crate::base::mutation::Effect;

/// Commits are cut from buffers of this size, so that most allocate nothing.
const BUFFER_BYTES: usize = 32 << 10;

/// A slot in the queue, which may be half empty.
const SLOT_BYTES: usize = 2 * size_of::<(u64, Bytes)>();

pub(super) struct History {
    capacity: usize,
    bytes: usize,
    commits: VecDeque<(u64, Bytes)>,
    buffer: BytesMut,
    /// A commit over half the capacity is queued without its values, or if need be its keys, lest it
    /// push all else out. The last such commit that somebody was watching is kept whole here.
    large: Option<(u64, Bytes)>,
    /// Every commit after this sequence number is queued.
    pub floor: u64,
    /// The sequence number of the last commit.
    pub head: u64,
}

impl History {
    pub fn new(capacity: usize, sequence: u64) -> Self {
        Self {
            capacity,
            bytes: 0,
            commits: VecDeque::new(),
            buffer: BytesMut::new(),
            large: None,
            floor: sequence,
            head: sequence,
        }
    }

    pub fn restart(&mut self, sequence: u64) {
        *self = Self::new(self.capacity, sequence);
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.large.as_ref().map_or(0, |(_, encoded)| encoded.len())
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
        self.trim();
        self.commits.shrink_to_fit();
    }

    pub fn is_large(&self, effects: &[Effect]) -> bool {
        encoding::size(effects, true) > self.capacity / 2
    }

    pub fn push(&mut self, sequence: u64, effects: &[Effect], watched: bool) {
        self.head = sequence;
        let mut size = encoding::size(effects, true);
        let whole = !self.is_large(effects);
        if !whole {
            if watched {
                self.large = None;
                let encoded = encoding::encode(effects, true, &mut BytesMut::with_capacity(size));
                self.large = Some((sequence, encoded));
            }
            size = encoding::size(effects, false);
        }
        let encoded = if size > self.capacity / 2 {
            encoding::encode_spans(effects)
        } else if size > BUFFER_BYTES / 8 {
            encoding::encode(effects, whole, &mut BytesMut::with_capacity(size))
        } else {
            if self.buffer.capacity() < size {
                self.buffer = BytesMut::with_capacity(BUFFER_BYTES);
            }
            encoding::encode(effects, whole, &mut self.buffer)
        };
        self.bytes += encoded.len() + SLOT_BYTES;
        self.commits.push_back((sequence, encoded));
        self.trim();
    }

    /// The commits after `sequence`, in order.
    pub fn after(&self, sequence: u64) -> impl Iterator<Item = (u64, Bytes)> {
        let first = self.commits.partition_point(|(queued, _)| *queued <= sequence);
        self.commits.range(first..).map(|queued| {
            self.large.as_ref().filter(|large| large.0 == queued.0).unwrap_or(queued).clone()
        })
    }

    pub fn forget_large(&mut self) {
        self.large = None;
    }

    fn trim(&mut self) {
        while self.bytes > self.capacity
            && let Some((sequence, encoded)) = self.commits.pop_front()
        {
            self.bytes -= encoded.len() + SLOT_BYTES;
            self.floor = sequence;
            self.large.take_if(|large| large.0 == sequence);
        }
    }
}
