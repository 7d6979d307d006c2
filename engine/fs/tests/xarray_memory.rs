//! What the XArray allocates and frees. One test in its own binary, since it counts the whole heap.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use tierkv_fs::xarray::{Entry, XArray};

struct Counting;

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

// SAFETY: every request is passed unchanged to the system allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, SeqCst);
        LIVE_BYTES.fetch_add(layout.size(), SeqCst);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), SeqCst);
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const ENTRY: Entry = Entry::Frame(1);
const THREADS: u64 = 4;
const LEAVES: u64 = 20_000;
/// The spared leaf's path and crossbeam-epoch's own records; under 1% of the full tree.
const SLACK_BYTES: usize = 64 << 10;

/// Threads race for the same leaves, so that losers' nodes have to be freed as well.
fn on_every_leaf(work: impl Fn(u64) + Sync) {
    let work = &work;
    thread::scope(|scope| {
        let run = |id| scope.spawn(move || (0..LEAVES).for_each(|leaf| work(leaf * 64 + id)));
        // An explicit join also waits for the thread to hand over its epoch garbage.
        Vec::from_iter((0..THREADS).map(run)).into_iter().for_each(|run| run.join().unwrap());
    });
}

fn live_bytes_after_collection() -> usize {
    for _ in 0..1_000 {
        crossbeam_epoch::pin().flush();
    }
    LIVE_BYTES.load(SeqCst)
}

#[test]
fn look_ups_allocate_nothing_and_nodes_are_freed() {
    let baseline = live_bytes_after_collection();
    let tree = XArray::new();
    on_every_leaf(|index| tree.insert(index, ENTRY).unwrap());
    assert!(live_bytes_after_collection() > baseline + LEAVES as usize * 512);

    let allocations = ALLOCATIONS.load(SeqCst);
    let found = (0..LEAVES * 64).filter_map(|index| tree.load(index)).count();
    assert_eq!((found as u64, ALLOCATIONS.load(SeqCst)), (LEAVES * THREADS, allocations));

    on_every_leaf(|index| assert!(tree.remove(index, ENTRY)));
    assert!(live_bytes_after_collection() < baseline + SLACK_BYTES, "removal left nodes behind");

    on_every_leaf(|index| tree.insert(index, ENTRY).unwrap());
    drop(tree);
    assert!(live_bytes_after_collection() < baseline + SLACK_BYTES, "drop left nodes behind");
}
