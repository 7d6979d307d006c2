use crate::{Finished, bench};

fn replay(pages: impl Iterator<Item = u64>, flags: &str) -> Finished {
    let dir = tempfile::tempdir().unwrap();
    let trace: String = pages.map(|page| format!("{page}\r\n")).collect();
    std::fs::write(dir.path().join("trace"), format!("\u{feff}{trace}")).unwrap();
    bench(dir.path(), &format!("replay trace {flags}"))
}

fn hit_ratio(replay: Finished) -> f64 {
    let stdout = replay.ok().stdout;
    stdout.lines().last().unwrap().strip_prefix("hit ratio ").unwrap().parse().unwrap()
}

#[test]
fn a_trace_that_fits_misses_each_page_once() {
    for policy in tierkv_fs::Policy::ALL {
        let pages = (0..400).map(|turn| u64::MAX - turn % 100);
        assert_eq!(hit_ratio(replay(pages, &format!("--pages 1000 --policy {policy}"))), 0.75);
    }
}

#[test]
fn the_default_policy_keeps_a_hot_set_through_scans_and_lru_does_not() {
    // 100 hot pages three times over, then 400 that are never seen again.
    let trace = || {
        (0..30).flat_map(|lap| {
            (0..300).map(|turn| turn % 100).chain(1000 * lap + 100..1000 * lap + 500)
        })
    };
    assert!(hit_ratio(replay(trace(), "--pages 256")) > 0.4);
    assert_eq!(hit_ratio(replay(trace(), "--pages 256 --policy lru")), 0.286);
}

#[test]
fn bad_flags_are_named() {
    replay(0..1, "--pages 0").refused("--pages");
    replay(0..1, "--pages 8 --policy fifo").refused("s3-fifo, gclock");
}
