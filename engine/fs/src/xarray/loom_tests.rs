//! Every interleaving of a few operations, up to a bound on preemptions. Run by `make loom`.

use std::sync::Arc;

use super::*;
use crate::sync::load_seq_cst;

const ENTRY: Entry = Entry::Frame(1);
const DIRTY: Mark = Mark::Dirty;

type Step = fn(&XArray);

/// Runs `racers` against each other after `prepare`, then expects exactly these entries and dirty
/// marks in a well-formed tree.
fn race(prepare: Step, racers: &'static [Step], present: &'static [u64], dirty: &'static [u64]) {
    let mut model = loom::model::Builder::new();
    model.max_branches = 20_000;
    model.preemption_bound.get_or_insert(if racers.len() > 2 { 2 } else { 3 });
    model.check(move || {
        let tree = Arc::new(XArray::new());
        prepare(&tree);
        let spawn = |&racer: &Step| {
            let tree = Arc::clone(&tree);
            loom::thread::spawn(move || racer(&tree))
        };
        let others = Vec::from_iter(racers[1..].iter().map(spawn));
        racers[0](&tree);
        others.into_iter().for_each(|thread| thread.join().unwrap());
        tree.checked_shape();
        assert_eq!(indexes(tree.range(0..u64::MAX)), present);
        assert_eq!(indexes(tree.marked(0..u64::MAX, DIRTY)), dirty);
    });
}

fn indexes(entries: impl Iterator<Item = (u64, Entry)>) -> Vec<u64> {
    entries.map(|(index, _)| index).collect()
}

fn add(tree: &XArray, indexes: &[u64]) {
    for &index in indexes {
        assert_eq!(tree.insert(index, ENTRY), Ok(()));
        assert_eq!(tree.load(index), Some(ENTRY));
    }
}

/// Removes an entry and unlinks what that leaves empty.
fn delete(tree: &XArray, index: u64) {
    assert!(tree.remove(index, ENTRY));
    tree.prune_spared();
}

/// Marks an entry and looks for it, as a write followed by a sync does.
fn dirty_and_find(tree: &XArray, index: u64) {
    tree.set_mark(index, DIRTY);
    assert_eq!(indexes(tree.marked(index..index + 1, DIRTY)), [index]);
}

fn add_dirty(tree: &XArray, index: u64) {
    add(tree, &[index]);
    tree.set_mark(index, DIRTY);
}

#[test]
fn insert_against_deletion_of_its_leaf() {
    race(|t| add(t, &[1]), &[|t| delete(t, 1), |t| add(t, &[2])], &[2], &[]);
}

#[test]
fn insert_against_deletion_of_its_leaf_and_parent() {
    race(|t| add(t, &[65]), &[|t| delete(t, 65), |t| add(t, &[66])], &[66], &[]);
}

#[test]
fn insert_into_slot_zero_against_deletion_of_the_node() {
    race(|t| add(t, &[65]), &[|t| delete(t, 65), |t| add(t, &[1])], &[1], &[]);
}

#[test]
fn insert_against_shrinking() {
    race(|t| add(t, &[1, 65]), &[|t| delete(t, 65), |t| add(t, &[129])], &[1, 129], &[]);
}

#[test]
fn growth_against_growth() {
    race(|t| add(t, &[1]), &[|t| add(t, &[65]), |t| add(t, &[4097])], &[1, 65, 4097], &[]);
}

#[test]
fn growth_against_shrinking() {
    race(|t| add(t, &[1, 65]), &[|t| delete(t, 65), |t| add(t, &[4097])], &[1, 4097], &[]);
}

#[test]
fn deletion_of_a_child_against_shrinking() {
    race(|t| add(t, &[1, 65]), &[|t| delete(t, 65), |t| delete(t, 1)], &[], &[]);
}

#[test]
fn two_inserts_against_deletion() {
    race(|t| add(t, &[1]), &[|t| delete(t, 1), |t| add(t, &[2]), |t| add(t, &[65])], &[2, 65], &[]);
}

#[test]
fn marking_against_a_neighbours_clearing() {
    let prepare = |t: &XArray| {
        add_dirty(t, 65);
        add(t, &[66]);
    };
    race(prepare, &[|t| t.clear_mark(65, DIRTY), |t| dirty_and_find(t, 66)], &[65, 66], &[66]);
}

#[test]
fn marking_against_two_clearings() {
    let prepare = |t: &XArray| {
        add_dirty(t, 1);
        add_dirty(t, 2);
        add(t, &[3]);
    };
    let racers: &[Step] =
        &[|t| t.clear_mark(1, DIRTY), |t| t.clear_mark(2, DIRTY), |t| dirty_and_find(t, 3)];
    race(prepare, racers, &[1, 2, 3], &[3]);
}

#[test]
fn racing_clearings_leave_no_summary() {
    let prepare = |t: &XArray| {
        add_dirty(t, 65);
        add_dirty(t, 129);
    };
    race(prepare, &[|t| t.clear_mark(65, DIRTY), |t| delete(t, 129)], &[65], &[]);
}

#[test]
fn marking_against_growth() {
    race(|t| add(t, &[1]), &[|t| add(t, &[65]), |t| dirty_and_find(t, 1)], &[1, 65], &[1]);
}

#[test]
fn marking_against_shrinking() {
    let prepare = |t: &XArray| {
        add(t, &[1]);
        add_dirty(t, 65);
    };
    race(prepare, &[|t| delete(t, 65), |t| dirty_and_find(t, 1)], &[1], &[1]);
}

#[test]
fn clearing_against_growth() {
    race(|t| add_dirty(t, 1), &[|t| add(t, &[65]), |t| t.clear_mark(1, DIRTY)], &[1, 65], &[]);
}

/// Truncation lowers the length and then sweeps; a reader inserts and then checks the length.
#[test]
fn an_insert_is_swept_or_sees_the_new_length() {
    loom::model(|| {
        let shared = Arc::new((XArray::new(), AtomicU64::new(2)));
        let truncation = loom::thread::spawn({
            let shared = Arc::clone(&shared);
            move || {
                shared.1.store(0, SeqCst);
                shared.0.range(0..2).count()
            }
        });
        shared.0.insert(1, ENTRY).unwrap();
        let length = load_seq_cst(&shared.1);
        assert!(truncation.join().unwrap() == 1 || length == 0);
    });
}
