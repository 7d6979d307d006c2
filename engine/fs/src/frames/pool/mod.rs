//! A pool of frames in sets: finding one for a page, and taking it back.
//!
//! Lock order: `shape`, then a set. The counts are relaxed: they steer the search for a frame, and
//! the set's lock has the last word.

mod growth;

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::{Condvar, Mutex};

use super::arena::Arena;
use super::frame::{Flag, Frame};
use super::guards::{FrameRef, Locked, Pinned};
use super::policy::{Admission, Reach, waive_probation};
use super::queues::Queue;
use super::set::{Members, Set, home_of};
use crate::choices::Policy;
use crate::counter::SpreadCounter;
use crate::hash::mix_all;
use crate::io::Region;

/// The sets, its own first, in which a page looks for a victim.
const CHOICES: u32 = 4;
/// A busy set has up to one page in this many idle: those on probation, and those just aged.
const SPARE_SHARE: usize = 3;

/// The layer above, as a pool sees it: it listens to evictions.
pub(crate) trait Tenancy<F> {
    /// Whether the tier below should be offered this page before it goes.
    fn wants_offer(&self, frame: &Frame, file: &F) -> bool;
    /// The frame is about to lose its clean page. Called under the set's lock.
    fn evicted(&self, frame: &Locked<'_>, file: &F);
}

/// Why no frame could be had just now.
pub(crate) enum Obstacle<'a, F> {
    /// The victim should first be offered to the tier below. Readers can still take it back.
    Offer(Pinned<'a>, Arc<F>),
    /// Every candidate is dirty or in use. This is one of them.
    Occupied(FrameRef<'a>, Arc<F>),
    /// The pool changed meanwhile.
    Moved,
}

pub(crate) struct Pool<F> {
    arena: Arena,
    policy: Policy,
    set_frames: u32,
    sets: Box<[OnceLock<Box<Set<F>>>]>,
    /// A bit for each set that has a free frame, and the word in which one was last found.
    roomy: Box<[AtomicU64]>,
    roomy_hint: AtomicUsize,
    /// Held to change `grown` or `limit`. Frames below `grown` are in service. Those from there
    /// to the number in the lock are being supplied by the kernel.
    shape: Mutex<u32>,
    has_grown: Condvar,
    /// How many threads may wait for the kernel at once.
    most_growers: u32,
    grown: AtomicU32,
    limit: AtomicU32,
    // Apart, since misses change these and every hit reads the fields above.
    free: CachePadded<AtomicU32>,
    lru_clock: CachePadded<AtomicU32>,
    pace: growth::Pace,
    has_evicted: AtomicBool,
    pub evictions: SpreadCounter,
}

impl<F> Pool<F> {
    /// Large enough for S3-FIFO to match one global queue on the reference traces.
    const DRAM_SET: u32 = 256;
    const TIER_SET: u32 = 512;

    pub fn in_dram(frames: u32, node: Option<usize>, policy: Policy) -> io::Result<Self> {
        Ok(Self::new(Arena::in_dram(frames as usize, node)?, Self::DRAM_SET, policy))
    }

    pub fn in_tier(pages: Region) -> io::Result<Self> {
        Ok(Self::new(Arena::in_region(pages)?, Self::TIER_SET, Policy::S3Fifo))
    }

    fn new(arena: Arena, set_frames: u32, policy: Policy) -> Self {
        let sets = arena.descriptors().len().div_ceil(set_frames as usize);
        Self {
            arena,
            policy,
            set_frames,
            sets: (0..sets).map(|_| OnceLock::new()).collect(),
            roomy: (0..sets.div_ceil(64)).map(|_| AtomicU64::new(0)).collect(),
            roomy_hint: 0.into(),
            shape: Mutex::new(0),
            has_grown: Condvar::new(),
            most_growers: growth::most_growers(crate::numa::cores()),
            grown: 0.into(),
            limit: 0.into(),
            free: Default::default(),
            lru_clock: Default::default(),
            pace: Default::default(),
            has_evicted: false.into(),
            evictions: SpreadCounter::default(),
        }
    }

    #[inline]
    pub fn at(&self, index: u32) -> FrameRef<'_> {
        FrameRef::new(&self.arena, index)
    }

    pub fn limit(&self) -> u32 {
        self.limit.load(Relaxed)
    }

    /// Frames in service. Acquire: their sets exist.
    pub fn grown(&self) -> u32 {
        self.grown.load(Acquire)
    }

    pub fn used(&self) -> u32 {
        self.grown().saturating_sub(self.free.load(Relaxed))
    }

    /// Whether a page could be added without evicting another.
    pub fn has_room(&self) -> bool {
        self.used() < self.limit()
    }

    /// Counts a hit.
    #[inline]
    pub fn touch(&self, frame: &Frame) {
        let hits = frame.hits();
        if hits < self.policy.most_hits() {
            frame.set_hits(hits + 1);
        }
        if self.policy == Policy::Lru {
            frame.set_stamp(self.lru_clock.load(Relaxed));
        }
    }

    /// The file whose page a frame holds just now.
    pub fn file_of(&self, index: u32) -> Option<Arc<F>> {
        let (set, at) = self.place(index);
        self.set(set).members.lock().files[usize::from(at)].clone()
    }

    /// A frame for `page` of `file`, whose identity is `id`. Its bytes are stale.
    pub fn take(
        &self,
        (file, id): (&Arc<F>, u64),
        page: u64,
        mut admission: Admission,
        tenancy: &impl Tenancy<F>,
    ) -> Result<Locked<'_>, Obstacle<'_, F>> {
        if !self.has_free() {
            self.grow();
        }
        let hash = mix_all([id, page]);
        let Some((home, sets)) = self.home(hash) else { return Err(Obstacle::Moved) };
        // A page goes wherever a frame is free, so that nothing is evicted while there is room.
        // That leaves some sets fuller of hot pages than others, so before a proven page is evicted
        // a few other sets are asked for an unproven one.
        let choices =
            (0..CHOICES.min(sets)).map(|step| (home + step * (sets / CHOICES).max(1)) % sets);
        let candidates = (self.roomy_set(home).map(|set| (set, None)).into_iter())
            .chain(choices.clone().map(|set| (set, Some(Reach::Unproven))))
            .chain(choices.map(|set| (set, Some(Reach::Any))));
        let mut obstacle = Obstacle::Moved;
        for (set, reach) in candidates {
            let mut members = self.set(set).members.lock();
            let mut frame = match (self.take_free(set, &members), reach) {
                (Some(frame), _) => frame,
                (None, None) => continue,
                (None, Some(reach)) => match self.evict_from(set, &mut members, reach, tenancy) {
                    Ok(frame) => frame,
                    Err(offer @ Obstacle::Offer(..)) => return Err(offer),
                    Err(Obstacle::Moved) => continue,
                    Err(occupied) => {
                        obstacle = occupied;
                        continue;
                    }
                },
            };
            if admission == Admission::Normal && self.set(home).ghosts.recall(hash) {
                admission = Admission::Hot;
            }
            let previous = self.install(&mut members, &mut frame, (file, id), page, admission);
            // Dropping the last reference closes the file, which is no work for under a lock.
            drop(members);
            drop(previous);
            return Ok(frame);
        }
        Err(obstacle)
    }

    /// Takes one particular frame, whose bytes are already those of the page.
    pub fn adopt(&self, index: u32, file: (&Arc<F>, u64), page: u64) -> Option<Locked<'_>> {
        while self.grown() <= index {
            self.grow().then_some(())?;
        }
        let (set, at) = self.place(index);
        let mut members = self.set(set).members.lock();
        (members.queues.queue_of(at) == Queue::Free).then_some(())?;
        let mut frame = self.occupy(set, &members, at);
        self.install(&mut members, &mut frame, file, page, Admission::Hot);
        Some(frame)
    }

    /// Moves a page to the queue that it would have joined, had more been known.
    pub fn readmit(&self, frame: &Locked<'_>, admission: Admission) {
        let (set, at) = self.place(frame.at().index);
        let queues = &mut self.set(set).members.lock().queues;
        if queues.queue_of(at) != Queue::Retired {
            self.policy.admit(queues, at, frame.at().frame, admission);
        }
    }

    /// Treats a page as proven and often read, unless its set has too few idle pages to spare one.
    pub fn protect_if_spare(&self, frame: &Locked<'_>) {
        let members = self.frames_of(self.place(frame.at().index).0);
        let idle = members.iter().filter(|member| member.hits() == 0).count();
        if self.has_room() || idle > members.len() / SPARE_SHARE {
            self.readmit(frame, Admission::Hot);
            (0..3).for_each(|_| self.touch(frame.at().frame));
        }
    }

    /// Frees a frame whose page is no longer listed anywhere.
    pub fn release(&self, frame: Locked<'_>) {
        self.empty(frame, true);
    }

    /// The same for a frame whose memory is bad. It stays out of service unless the pool shrinks
    /// below it and grows again.
    pub fn retire(&self, frame: Locked<'_>) {
        self.empty(frame, false);
    }

    fn empty(&self, frame: Locked<'_>, is_usable: bool) {
        let (set, at) = self.place(frame.at().index);
        let mut members = self.set(set).members.lock();
        frame.vacate();
        if !is_usable {
            members.queues.move_to(at, Queue::Retired);
        } else if members.queues.queue_of(at) != Queue::Retired {
            self.set_free(set, &mut members, at);
        }
        let file = members.files[usize::from(at)].take();
        drop(members);
        drop(file);
    }

    fn set(&self, set: u32) -> &Set<F> {
        self.sets[set as usize].get_or_init(|| Box::new(Set::new(self.frames_of(set).len() as u16)))
    }

    fn frames_of(&self, set: u32) -> &[Frame] {
        let rest = &self.arena.descriptors()[(set * self.set_frames) as usize..];
        &rest[..rest.len().min(self.set_frames as usize)]
    }

    fn place(&self, index: u32) -> (u32, u16) {
        (index / self.set_frames, (index % self.set_frames) as u16)
    }

    fn member(&self, set: u32, at: u16) -> FrameRef<'_> {
        self.at(set * self.set_frames + u32::from(at))
    }

    /// A hash's set, and how many there are. A last set that is not whole gets its fair share.
    fn home(&self, hash: u64) -> Option<(u32, u32)> {
        let (whole, rest) = self.place(self.grown());
        let sets = whole + u32::from(rest > 0);
        let home = home_of(hash, sets);
        let declined = home == whole && (hash >> 40) as u32 % self.set_frames >= u32::from(rest);
        (sets > 0).then(|| (if declined { home_of(hash, whole) } else { home }, sets))
    }

    fn has_free(&self) -> bool {
        self.free.load(Relaxed) > 0
    }

    fn roomy_set(&self, preferred: u32) -> Option<u32> {
        self.has_free().then_some(())?;
        if self.roomy[preferred as usize / 64].load(Relaxed) >> (preferred % 64) & 1 == 1 {
            return Some(preferred);
        }
        let words = self.grown().div_ceil(self.set_frames).div_ceil(64) as usize;
        let hint = self.roomy_hint.load(Relaxed).min(words);
        (hint..words).chain(0..hint).find_map(|word| {
            let bits = self.roomy[word].load(Relaxed);
            (bits != 0).then(|| {
                self.roomy_hint.store(word, Relaxed);
                word as u32 * 64 + bits.trailing_zeros()
            })
        })
    }

    fn set_free(&self, set: u32, members: &mut Members<F>, at: u16) {
        members.queues.move_to(at, Queue::Free);
        self.free.fetch_add(1, Relaxed);
        if members.queues.len(Queue::Free) == 1 {
            self.roomy[set as usize / 64].fetch_or(1 << (set % 64), Relaxed);
        }
    }

    /// Called just before a frame leaves the free queue.
    fn count_taken(&self, set: u32, members: &Members<F>) {
        self.free.fetch_sub(1, Relaxed);
        if members.queues.len(Queue::Free) == 1 {
            self.roomy[set as usize / 64].fetch_and(!(1 << (set % 64)), Relaxed);
        }
    }

    fn take_free(&self, set: u32, members: &Members<F>) -> Option<Locked<'_>> {
        members.queues.oldest(Queue::Free).map(|at| self.occupy(set, members, at))
    }

    fn occupy(&self, set: u32, members: &Members<F>, at: u16) -> Locked<'_> {
        self.count_taken(set, members);
        self.member(set, at).occupy()
    }

    fn evict_from(
        &self,
        set: u32,
        members: &mut Members<F>,
        reach: Reach,
        tenancy: &impl Tenancy<F>,
    ) -> Result<Locked<'_>, Obstacle<'_, F>> {
        // A reader may pin the victim between the choice and the freeze; the next choice skips it.
        while let Some(at) = self.policy.victim(&mut members.queues, self.frames_of(set), reach) {
            let victim = self.member(set, at);
            let Some(file) = &members.files[usize::from(at)] else { break };
            if tenancy.wants_offer(victim.frame, file)
                && let Ok(pinned) = victim.try_pin()
            {
                return Err(Obstacle::Offer(pinned, file.clone()));
            }
            let Some(frozen) = victim.try_freeze() else { continue };
            if members.queues.queue_of(at) == Queue::Small && !victim.frame.has(Flag::Transient) {
                let hash = mix_all([victim.frame.file(), victim.frame.page()]);
                self.home(hash).inspect(|&(home, _)| self.set(home).ghosts.remember(hash));
            }
            tenancy.evicted(&frozen, file);
            self.evictions.add(1);
            if !self.has_evicted.load(Relaxed) {
                self.has_evicted.store(true, Relaxed);
            }
            return Ok(frozen);
        }
        if reach != Reach::Any {
            return Err(Obstacle::Moved);
        }
        let queues = [Queue::Cold, Queue::Small, Queue::Main];
        let oldest = queues.into_iter().find_map(|queue| members.queues.oldest(queue));
        Err(oldest
            .and_then(|at| Some((self.member(set, at), members.files[usize::from(at)].clone()?)))
            .map_or(Obstacle::Moved, |(frame, file)| Obstacle::Occupied(frame, file)))
    }

    fn install(
        &self,
        members: &mut Members<F>,
        frame: &mut Locked<'_>,
        (file, id): (&Arc<F>, u64),
        page: u64,
        admission: Admission,
    ) -> Option<Arc<F>> {
        let (set, at) = self.place(frame.at().index);
        frame.assign(id, page);
        self.policy.admit(&mut members.queues, at, frame.at().frame, admission);
        if !self.has_evicted.load(Relaxed) {
            waive_probation(&mut members.queues, at, self.frames_of(set));
        }
        if self.policy == Policy::Lru {
            frame.at().frame.set_stamp(self.lru_clock.fetch_add(1, Relaxed));
        }
        members.files[usize::from(at)].replace(file.clone())
    }
}
