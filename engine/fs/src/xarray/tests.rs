use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::shape::Shape;
use super::*;

#[derive(Clone, Copy, Debug)]
enum Op {
    Insert(Entry),
    Replace(Entry, Entry),
    Remove(Entry),
    Mark(Mark, bool),
}

/// What the tree should hold: each entry and its marks.
#[derive(Default)]
struct Model(BTreeMap<u64, (Entry, [bool; 2])>);

impl Model {
    /// Applies `op` to both and compares the answers.
    fn apply(&mut self, tree: &XArray, index: u64, op: Op) {
        let present = self.0.get(&index).map(|&(entry, _)| entry);
        assert_eq!(tree.load(index), present, "load of {index}");
        match op {
            Op::Insert(entry) => {
                assert_eq!(tree.insert(index, entry).err(), present);
                self.0.entry(index).or_insert((entry, [false; 2]));
            }
            Op::Replace(old, new) => {
                assert_eq!(tree.replace(index, old, new), present == Some(old));
                if present == Some(old) {
                    self.0.entry(index).and_modify(|held| held.0 = new);
                }
            }
            Op::Remove(old) => {
                assert_eq!(tree.remove(index, old), present == Some(old));
                if present == Some(old) {
                    self.0.remove(&index);
                }
            }
            Op::Mark(mark, on) => {
                (if on { XArray::set_mark } else { XArray::clear_mark })(tree, index, mark);
                self.0.entry(index).and_modify(|held| held.1[mark as usize] = on);
            }
        }
    }

    fn entries(&self, range: Range<u64>, mark: Option<Mark>) -> Vec<(u64, Entry)> {
        let wanted = |marks: [bool; 2]| mark.is_none_or(|mark| marks[mark as usize]);
        let held = self.0.iter().filter(|(index, held)| range.contains(index) && wanted(held.1));
        held.map(|(&index, held)| (index, held.0)).collect()
    }

    fn compare(&self, tree: &XArray, range: Range<u64>) {
        assert_eq!(Vec::from_iter(tree.range(range.clone())), self.entries(range.clone(), None));
        for mark in Mark::ALL {
            let marked = Vec::from_iter(tree.marked(range.clone(), mark));
            assert_eq!(marked, self.entries(range.clone(), Some(mark)));
            assert_eq!(tree.any_marked(mark), self.0.values().any(|held| held.1[mark as usize]));
        }
    }

    fn drain(self, tree: &XArray) {
        for (index, (entry, _)) in self.0 {
            assert!(tree.remove(index, entry));
        }
        tree.prune_spared();
        assert_eq!(tree.checked_shape(), Shape::default());
    }
}

const ENTRIES: [Entry; 2] = [Entry::Frame(0), Entry::Value(u32::MAX)];

/// Few enough indexes to collide, at the edges of nodes of many heights.
fn any_index() -> impl Strategy<Value = u64> {
    let part = prop::sample::select(vec![0, 0, 64, 128, 1 << 12, 1 << 18, 63 << 30, 1 << 63]);
    let low = prop::sample::select(vec![0, 1, 63]);
    prop_oneof![20 => (part.clone(), part, low).prop_map(|(a, b, c)| a | b | c), 1 => Just(u64::MAX)]
}

fn any_op() -> impl Strategy<Value = Op> {
    let entry = || prop::sample::select(&ENTRIES[..]);
    let mark = prop::sample::select(&Mark::ALL[..]);
    prop_oneof![
        2 => entry().prop_map(Op::Insert),
        1 => (entry(), entry()).prop_map(|(old, new)| Op::Replace(old, new)),
        4 => entry().prop_map(Op::Remove),
        3 => (mark, any::<bool>()).prop_map(|(mark, on)| Op::Mark(mark, on)),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn agrees_with_a_btree_map(
        steps in prop::collection::vec((any_index(), any_op(), any_index()), 0..400),
    ) {
        let (tree, mut model) = (XArray::new(), Model::default());
        for (index, op, end) in steps {
            model.apply(&tree, index, op);
            model.compare(&tree, index..end);
            tree.checked_shape();
        }
        model.compare(&tree, 0..u64::MAX);
        model.drain(&tree);
    }
}

#[test]
fn the_root_grows_and_shrinks() {
    let (tree, entry) = (XArray::new(), Entry::Frame(7));
    let indexes = [1, 65, 4161, 266_305];
    for (height, index) in (1..).zip(indexes) {
        tree.insert(index, entry).unwrap();
        assert_eq!(tree.checked_shape().height, height);
    }
    for (height, index) in (0..4).zip(indexes).rev() {
        assert!(tree.remove(index, entry));
        tree.prune_spared();
        assert_eq!(tree.checked_shape().height, height);
    }
}

#[test]
fn an_emptied_leaf_is_revived_until_another_is_emptied() {
    let (tree, entry) = (XArray::new(), Entry::Frame(7));
    for index in [0, 64, 128] {
        tree.insert(index, entry).unwrap();
    }
    tree.remove(64, entry);
    assert_eq!(tree.checked_shape().nodes, 4);
    tree.insert(65, entry).unwrap();
    tree.remove(128, entry);
    assert_eq!((tree.checked_shape().nodes, tree.load(65)), (4, Some(entry)));
    tree.remove(65, entry);
    assert_eq!(tree.checked_shape().nodes, 3);
}

const THREADS: u64 = 8;

/// Threads own different slots of the same few leaves, and keep emptying them, so that nodes are
/// deleted, revived and unlinked and the root changes height under everyone.
#[test]
fn many_threads_agree_with_their_btree_maps() {
    let tree = XArray::new();
    let work = |id: u64| {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(id), Model::default());
        let bases = [0, 64, 1 << 12, 65 << 6, 1 << 18, 1 << 40, 1 << 63];
        for _ in 0..10_000 {
            for index in Vec::from_iter(model.0.keys().copied()) {
                model.apply(&tree, index, Op::Remove(ENTRIES[0]));
            }
            for _ in 0..rng.usize(1..3) {
                let index = bases[rng.usize(..bases.len())] + id;
                model.apply(&tree, index, Op::Insert(ENTRIES[0]));
                model.apply(&tree, index, Op::Mark(Mark::ALL[rng.usize(..2)], true));
                model.apply(&tree, index, Op::Mark(Mark::ALL[rng.usize(..2)], false));
            }
            let own = |(index, _): &(u64, Entry)| index % THREADS == id;
            let dirty = Vec::from_iter(tree.marked(0..u64::MAX, Mark::Dirty).filter(own));
            assert_eq!(dirty, model.entries(0..u64::MAX, Some(Mark::Dirty)));
        }
        model
    };
    let mut all = Model::default();
    thread::scope(|scope| {
        let workers = Vec::from_iter((0..THREADS).map(|id| scope.spawn(move || work(id))));
        all.0.extend(workers.into_iter().flat_map(|worker| worker.join().unwrap().0));
    });
    tree.checked_shape();
    all.compare(&tree, 0..u64::MAX);
    all.drain(&tree);
}

#[test]
fn one_of_many_racing_inserts_wins() {
    let (tree, wins) = (XArray::new(), AtomicUsize::new(0));
    let indexes = (0..20_000).map(|step| step * 61);
    thread::scope(|scope| {
        for id in 0..THREADS as u32 {
            let (tree, wins, indexes) = (&tree, &wins, indexes.clone());
            scope.spawn(move || {
                for index in indexes {
                    let lost_to = tree.insert(index, Entry::Frame(id)).err();
                    wins.fetch_add(usize::from(lost_to.is_none()), SeqCst);
                    assert_eq!(tree.load(index), lost_to.or(Some(Entry::Frame(id))));
                }
            });
        }
    });
    assert_eq!(wins.into_inner(), 20_000);
    assert!(tree.range(0..u64::MAX).map(|(index, _)| index).eq(indexes));
    tree.checked_shape();
}

#[test]
fn a_resident_entry_is_always_found_while_the_tree_changes_height() {
    let (tree, entry, stop) = (XArray::new(), Entry::Value(3), AtomicBool::new(false));
    tree.insert(5, entry).unwrap();
    tree.set_mark(5, Mark::Dirty);
    let misses = thread::scope(|scope| {
        for id in 0..2 {
            let (tree, stop) = (&tree, &stop);
            scope.spawn(move || {
                for shift in (6..64).step_by(5).cycle().take_while(|_| !stop.load(SeqCst)) {
                    let index = (1 << shift) + id;
                    tree.insert(index, entry).unwrap();
                    tree.set_mark(index, Mark::Dirty);
                    assert!(tree.remove(index, entry));
                }
            });
        }
        let found = || {
            tree.load(5) == Some(entry)
                && tree.range(0..u64::MAX).next() == Some((5, entry))
                && tree.marked(0..u64::MAX, Mark::Dirty).next() == Some((5, entry))
        };
        let misses = (0..300_000).filter(|_| !found()).count();
        stop.store(true, SeqCst);
        misses
    });
    assert_eq!(misses, 0);
    tree.prune_spared();
    assert_eq!(tree.checked_shape(), Shape { nodes: 1, height: 1 });
}
