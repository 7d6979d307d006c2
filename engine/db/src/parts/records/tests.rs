use super::*;

struct Fixture {
    cache: RecordCache,
    partition: Partition,
}

impl Fixture {
    fn new(capacity: u64) -> Self {
        let cache = RecordCache::new(true, Visible::default());
        cache.set_capacity(capacity);
        Self { cache, partition: Partition::new(0) }
    }

    /// Reads `key`, offering `value` on a miss. Returns whether it hit.
    fn read(&self, key: impl AsRef<[u8]>, value: &[u8]) -> bool {
        match self.cache.probe(&self.partition, key.as_ref()) {
            Probe::Hit(found, _) => {
                assert_eq!(found.as_deref(), Some(value));
                true
            }
            Probe::Miss(ticket) => {
                self.cache.fill(&self.partition, ticket.unwrap(), key.as_ref(), Some(value));
                false
            }
        }
    }

    fn commit(&self, key: &[u8], kind: EffectKind, outcome: Result<(), ()>) {
        let effects = [Effect { family: 0, key, kind }];
        assert_eq!(self.cache.around_commit(&effects, &[&self.partition], 7, || outcome), outcome);
    }

    fn delete_range(&self, start: &[u8], end: &[u8]) {
        self.commit(start, EffectKind::DeleteUpTo { end: end.into() }, Ok(()));
    }
}

fn put(value: &[u8]) -> EffectKind<'_> {
    EffectKind::Put { value, expiry: None }
}

#[test]
fn a_write_updates_a_cached_key_and_admits_no_other() {
    let it = Fixture::new(1 << 20);
    it.read("cached", b"old");
    it.commit(b"cached", put(b"new"), Ok(()));
    it.commit(b"other", put(b"new"), Ok(()));
    assert!(it.read("cached", b"new"));
    assert!(!it.read("other", b"new"));
}

#[test]
fn a_failed_write_leaves_the_key_unknown() {
    let it = Fixture::new(1 << 20);
    it.read("key", b"old");
    it.commit(b"key", put(b"new"), Err(()));
    assert!(!it.read("key", b"either"));
}

#[test]
fn a_record_read_before_a_write_is_not_admitted_after_it() {
    let it = Fixture::new(1 << 20);
    let Probe::Miss(Some(ticket)) = it.cache.probe(&it.partition, b"key") else { panic!() };
    it.commit(b"key", put(b"new"), Ok(()));
    it.cache.fill(&it.partition, ticket, b"key", Some(b"old"));
    assert!(!it.read("key", b"new"));
}

#[test]
fn a_range_deletion_spares_other_keys_however_long_its_bounds() {
    let it = Fixture::new(1 << 20);
    let long = |last: u8| [&[b'm'; 300][..], &[last]].concat();
    let keys = [b"a".to_vec(), long(5), b"z".to_vec()];
    assert_eq!(keys.each_ref().map(|key| it.read(key, b"")), [false; 3]);
    it.delete_range(&long(1), &long(9));
    assert_eq!(keys.each_ref().map(|key| it.read(key, b"")), [true, false, true]);
}

#[test]
fn a_forgotten_range_deletion_still_counts() {
    let it = Fixture::new(1 << 20);
    it.read("b", b"old");
    it.delete_range(b"a", b"c");
    (0..100).for_each(|_| it.delete_range(b"x", b"y"));
    assert!(!it.read("b", b"new"));
}

#[test]
fn keys_that_are_read_once_do_not_push_out_the_hot_ones() {
    let it = Fixture::new(16 << 20);
    let hot_hits = || (0..20_000u32).filter(|key| it.read(key.to_be_bytes(), &[0; 200])).count();
    assert_eq!((hot_hits(), hot_hits()), (0, 20_000));
    (0..200_000u64).for_each(|key| assert!(!it.read(key.to_be_bytes(), &[0; 200])));
    assert_eq!(hot_hits(), 20_000);
}

#[test]
fn records_of_any_size_are_kept_within_the_capacity() {
    let it = Fixture::new(8 << 20);
    let mut random = fastrand::Rng::with_seed(1);
    let value = vec![0; 1 << 20];
    for key in 0..5000u32 {
        let size = if key % 100 == 0 { value.len() } else { random.usize(..4000) };
        it.read(key.to_be_bytes(), &value[..size]);
        assert!(it.cache.bytes() <= 8 << 20);
    }
    for key in 5000..5004u32 {
        it.read(key.to_be_bytes(), &value);
        assert!(it.read(key.to_be_bytes(), &value), "a large record evicted itself");
    }
    it.cache.set_capacity(0);
    assert_eq!((it.cache.bytes(), it.cache.stats().records), (0, 0));
}

#[test]
fn a_hidden_write_is_not_served_and_leaves_other_keys_alone() {
    let fixture = Fixture::new(1 << 20);
    let is_settled =
        |key: &[u8]| !matches!(fixture.cache.probe(&fixture.partition, key), Probe::Miss(None));
    fixture.read("key", b"old");
    fixture.cache.visible.set(6);
    fixture.commit(b"key", put(b"new"), Ok(()));
    assert!(!is_settled(b"key"));
    assert!((0..4).any(|other| is_settled(&[other])));
    fixture.delete_range(b"a", b"b");
    assert!(!is_settled(b"a1"));
    fixture.cache.visible.set(7);
    assert!(fixture.read("key", b"new"));
}

#[cfg(feature = "jemalloc")]
#[test]
fn a_cache_that_has_shrunk_is_packed_into_fewer_pages() {
    let (it, value) = (Fixture::new(64 << 20), [7; 1100]);
    let keys = || (0..30_000u32).map(u32::to_be_bytes);
    let pages_and_records = || {
        let pages = keys().filter_map(|key| match it.cache.probe(&it.partition, &key) {
            Probe::Hit(Some(found), _) => {
                assert_eq!(*found, value);
                Some(found.as_ptr() as usize / 4096)
            }
            _ => None,
        });
        let pages: Vec<_> = pages.collect();
        (pages.iter().collect::<std::collections::HashSet<_>>().len(), pages.len())
    };
    keys().for_each(|key| _ = it.read(key, &value));
    keys().step_by(4).for_each(|key| _ = it.read(key, &value));
    let mut packing = Packing::for_this_thread().unwrap();
    packing.advance(&it.cache);
    it.cache.set_capacity(10 << 20);
    let (scattered, records) = pages_and_records();
    (0..10).for_each(|_| packing.advance(&it.cache));
    let (packed, kept) = pages_and_records();
    assert_eq!(kept, records);
    assert!(packed < scattered / 2, "{records} records on {scattered} pages, then on {packed}");
}
