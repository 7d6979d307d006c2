//! What a huge, empty tier costs. One test in its own binary, since it weighs the whole process.

use std::sync::Arc;

use tierkv_fs::io::sim::{Medium, SimDisk};
use tierkv_fs::{Fs, FsOptions, TierOptions};

const TIB: u64 = 1 << 40;

/// A size from `/proc/self/status`, in bytes.
fn status(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

#[test]
fn an_empty_tier_of_a_terabyte_takes_under_64_mib() {
    for medium in [Medium::PersistentMemory, Medium::Ssd] {
        let disk = SimDisk::new(1);
        disk.mount("/pmem", medium, 2 * TIB);
        disk.make_dirs("/db");
        disk.write_file("/db/table", &[7; 1 << 20]);
        for is_restart in [false, true] {
            // A budget with room to index every page, so that nothing is saved by leaving some out.
            let options = FsOptions::new().disk(Arc::new(disk.clone())).cache_size(48 << 30);
            let tier = TierOptions::new("/pmem/tier", TIB);
            let fs = Fs::new(options.ring_size(1 << 20).background(false).tier(tier)).unwrap();
            let _attachment = fs.attach("/db").unwrap();
            fs.open("/db/table").unwrap().read_at(&mut vec![0; 1 << 20], 0).unwrap();
            (0..5).for_each(|_| fs.tick());
            let tier = fs.stats().tier.unwrap();
            assert!(tier.capacity_pages * 4096 > TIB / 100 * 99, "{tier:?}");
            assert_eq!(tier.restored_pages > 0, is_restart, "{tier:?}");
        }
    }
    let peak = status("VmHWM:") + status("VmPTE:");
    println!("the whole process peaked at {:.1} MiB", peak as f64 / f64::from(1 << 20));
    assert!(peak < 64 << 20);
}
