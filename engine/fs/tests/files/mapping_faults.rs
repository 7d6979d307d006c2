//! SIGBUS under the tier and the ring. A file that is cut short raises it as a media error does.

use std::os::unix::process::ExitStatusExt;

use rustix::mm::{MapFlags, ProtFlags};
use tierkv_fs::io::sim::{Crash, Medium};
use tierkv_fs::{Attachment, ErrorKind, TierOptions};

use super::*;

const DATA: u64 = 600;
const TIER_BYTES: u64 = 4 << 20;

fn resize(path: &Path, len: u64) {
    std::fs::File::options().write(true).open(path).unwrap().set_len(len).unwrap();
}

/// With no share for DRAM, pages are loaded into the tier and overwritten there.
fn tiered(scratch: &Scratch, holds_ring: bool) -> (Fs, Attachment) {
    if std::fs::create_dir(scratch.path("db")).is_ok() {
        std::fs::write(scratch.path("db/table"), pattern(1, DATA * PAGE)).unwrap();
    }
    let tier = TierOptions::new(scratch.path("tier"), TIER_BYTES).dram_percent(0, 0);
    let fs = Fs::new(small(64).background(false).tier(tier.assume_persistent(holds_ring))).unwrap();
    let attachment = fs.attach(scratch.path("db")).unwrap();
    (fs, attachment)
}

fn reads_right(fs: &Fs, scratch: &Scratch) -> bool {
    load(fs, &scratch.path("db/table")) == pattern(1, DATA * PAGE)
}

#[test]
fn reads_go_to_the_ssd_when_the_tier_fails() {
    alone(|| {
        // The cuts take everything, the tags and slots, and some of the slots.
        for (is_warm, kept) in [(true, 0), (true, 32 << 10), (true, 1 << 20), (false, 1 << 20)] {
            let scratch = Scratch::new();
            let (fs, attachment) = tiered(&scratch, false);
            assert!(!is_warm || reads_right(&fs, &scratch));
            resize(&scratch.path("tier"), kept);
            for _ in 0..3 {
                assert!(reads_right(&fs, &scratch));
                fs.tick();
            }
            assert!(fs.stats().tier.unwrap().damaged_pages > 0);
            store(&fs, &scratch.path("db/new"), &pattern(2, 100 * PAGE));
            assert!(load(&fs, &scratch.path("db/new")) == pattern(2, 100 * PAGE));
            assert_eq!(fs.stats().stuck_error, None);
            attachment.close().unwrap();
            drop(fs);
            assert!(reads_right(&tiered(&scratch, false).0, &scratch));
        }
    });
}

#[test]
fn one_bad_page_after_a_warm_restart_costs_neither_the_other_pages_nor_the_ring() {
    alone(|| {
        let scratch = Scratch::new();
        let (fs, attachment) = tiered(&scratch, true);
        assert!(reads_right(&fs, &scratch));
        drop((attachment, fs));

        let (fs, _attachment) = tiered(&scratch, true);
        assert_eq!(fs.stats().tier.unwrap().restored_pages, DATA);
        let bytes = std::fs::read(scratch.path("tier")).unwrap();
        let last = bytes.iter().rposition(|&byte| byte != 0).unwrap();
        let kernel_page = rustix::param::page_size();
        resize(&scratch.path("tier"), (last - last % kernel_page) as u64);
        assert!(reads_right(&fs, &scratch));
        let missed = DATA - fs.stats().tier.unwrap().hits;
        assert!((1..=kernel_page as u64 / PAGE).contains(&missed), "{missed}");
        store(&fs, &scratch.path("db/1.log"), b"bytes");
        assert_eq!(load(&fs, &scratch.path("db/1.log")), b"bytes");
    });
}

#[test]
fn readers_never_see_the_zeros_that_replace_a_failed_tier() {
    alone(|| {
        let scratch = Scratch::new();
        let (fs, _attachment) = tiered(&scratch, false);
        assert!(reads_right(&fs, &scratch));
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| (0..10).for_each(|_| assert!(reads_right(&fs, &scratch))));
            }
            for kept in (0..TIER_BYTES >> 16).rev() {
                resize(&scratch.path("tier"), kept << 16);
                fs.tick();
            }
        });
    });
}

#[test]
fn an_overwrite_avoids_a_failed_slot_and_an_unsynced_one_reports_it() {
    alone(|| {
        let scratch = Scratch::new();
        let (fs, _attachment) = tiered(&scratch, false);
        store(&fs, &scratch.path("db/other"), &pattern(2, 2 * PAGE));
        let [dirty, clean] =
            ["db/table", "db/other"].map(|name| fs.open_writable(scratch.path(name)).unwrap());
        dirty.write_at(b"lost", 0).unwrap();
        clean.write_at(b"kept", 0).and_then(|()| clean.sync()).unwrap();
        clean.invalidate(0, u64::MAX);
        resize(&scratch.path("tier"), 0);
        clean.write_at(&pattern(3, PAGE + 9), 0).and_then(|()| clean.sync()).unwrap();
        let stored = std::fs::read(scratch.path("db/other")).unwrap();
        assert!(stored == [&pattern(3, PAGE + 9), &pattern(2, 2 * PAGE)[PAGE_SIZE + 9..]].concat());
        assert_eq!(dirty.sync().unwrap_err().kind(), ErrorKind::Damaged);
        assert!(std::fs::read(scratch.path("db/table")).unwrap() == pattern(1, DATA * PAGE));
    });
}

#[test]
fn a_failed_ring_gives_an_error_that_sticks() {
    alone(|| {
        let append = |_: &Fs, log: &File, _: &Path| log.append(b"more").map(drop);
        let drain = |_: &Fs, log: &File, _: &Path| log.read_at(&mut [0; 5], 0).map(drop);
        let create = |fs: &Fs, _: &File, dir: &Path| fs.create(dir.join("2.log")).map(drop);
        for access in [append, drain, create] {
            let (scratch, fs) = (Scratch::new(), Fs::new(small(4).background(false)).unwrap());
            let (dir, ring) = (scratch.path("db"), scratch.path("db/TIERKV.ring"));
            let attachment = fs.attach(&dir).unwrap();
            let log = fs.create(dir.join("1.log")).unwrap();
            log.append(b"bytes").unwrap();
            resize(&ring, 0);
            let error = access(&fs, &log, &dir).unwrap_err();
            assert_eq!((error.kind(), error.path()), (ErrorKind::Io, Some(&*ring)));
            assert!(log.append(b"more").is_err() && log.sync().is_err());
            assert!(fs.stats().stuck_error.is_some() && attachment.close().is_err());
        }
    });
}

#[test]
fn recovery_does_not_take_an_unreadable_page_for_the_end_of_the_ring() {
    let disk = SimDisk::new(1);
    let fs = Fs::new(simulated(&disk, 4)).unwrap();
    let _attachment = fs.attach("/db").unwrap();
    let log = fs.create("/db/1.log").unwrap();
    [&b"first"[..], &pattern(1, PAGE)].iter().for_each(|bytes| _ = log.append(bytes).unwrap());
    let disk = disk.crash(Crash::Kill);
    disk.lose_page("/db/TIERKV.ring", (64 << 10) + PAGE_SIZE);
    let error = Fs::new(simulated(&disk, 4)).unwrap().attach("/db").unwrap_err();
    assert!(error.kind() == ErrorKind::Io && error.to_string().contains("salvage_logs"), "{error}");

    let fs = Fs::new(simulated(&disk, 4).salvage_logs(true)).unwrap();
    let _attachment = fs.attach("/db").unwrap();
    assert_eq!(load(&fs, "/db/1.log".as_ref()), b"first");
    store(&fs, "/db/2.log".as_ref(), &pattern(2, 100_000));
}

#[test]
fn a_tier_whose_file_table_is_unreadable_starts_cold() {
    let disk = SimDisk::new(1);
    disk.mount("/pmem", Medium::Ssd, 1 << 30);
    disk.make_dirs("/db");
    disk.write_file("/db/table", &pattern(1, 20 * PAGE));
    let restored_pages = || {
        let fs = Fs::new(simulated(&disk, 64).tier(TierOptions::new("/pmem/tier", 1 << 20)));
        let fs = fs.unwrap();
        let _attachment = fs.attach("/db").unwrap();
        assert!(load(&fs, "/db/table".as_ref()) == pattern(1, 20 * PAGE));
        fs.stats().tier.unwrap().restored_pages
    };
    assert_eq!([restored_pages(), restored_pages()], [0, 20]);
    disk.lose_page("/pmem/tier", PAGE_SIZE);
    assert_eq!([restored_pages(), restored_pages()], [0, 0]);
}

/// Sets what SIGBUS does, starts a ring, and then faults in a mapping that is not the ring.
fn fault_elsewhere(previous: libc::sighandler_t) {
    // SAFETY: the callers give the default, or a handler that only ends the process.
    unsafe { libc::signal(libc::SIGBUS, previous) };
    let (scratch, fs) = (Scratch::new(), Fs::new(small(4).background(false)).unwrap());
    let _attachment = fs.attach(scratch.path("db")).unwrap();
    let log = fs.create(scratch.path("db/1.log")).unwrap();
    resize(&scratch.path("db/TIERKV.ring"), 0);
    log.append(b"bytes").unwrap_err();
    println!("survived its own fault");
    drop(scratch);
    let (empty, anywhere) = (tempfile::tempfile().unwrap(), std::ptr::null_mut());
    // SAFETY: the kernel picks the address, and the read ends the process.
    unsafe {
        let page = rustix::mm::mmap(anywhere, 1, ProtFlags::READ, MapFlags::SHARED, &empty, 0);
        page.unwrap().cast::<u8>().read_volatile();
    }
}

#[test]
fn another_mappings_fault_reaches_the_previous_handler() {
    extern "C" fn previous(_: libc::c_int) {
        // SAFETY: this may be called from a handler.
        unsafe { libc::_exit(42) }
    }
    let handler = previous as extern "C" fn(_) as libc::sighandler_t;
    if let Some(output) = in_child(|| fault_elsewhere(handler)) {
        assert!(String::from_utf8_lossy(&output.stdout).contains("survived its own fault"));
        assert_eq!(output.status.code(), Some(42));
    }
}

#[test]
fn another_mappings_fault_ends_a_process_without_a_handler() {
    if let Some(output) = in_child(|| fault_elsewhere(libc::SIG_DFL)) {
        assert!(String::from_utf8_lossy(&output.stdout).contains("survived its own fault"));
        assert_eq!(output.status.signal(), Some(libc::SIGBUS));
    }
}
