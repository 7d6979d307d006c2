//! Space that is set aside ahead of appends.

use std::os::unix::fs::MetadataExt;

use tierkv_fs::WriteMode;

use super::*;

const MIB: u64 = 1 << 20;

#[test]
fn a_growing_file_has_space_ahead_of_it_until_it_is_synced_or_closed() {
    let scratch = Scratch::new();
    let (path, probe) =
        (scratch.path("file"), std::fs::File::create(scratch.path("probe")).unwrap());
    let space = rustix::fs::fstatvfs(&probe).unwrap();
    let is_possible = space.f_bavail * space.f_frsize > 3 << 30
        && rustix::fs::fallocate(&probe, rustix::fs::FallocateFlags::KEEP_SIZE, 0, MIB).is_ok();
    let fs = Fs::new(small(256).write_mode(WriteMode::WriteThrough)).unwrap();
    let file = fs.create(&path).unwrap();
    let spare_mib = || {
        let on_disk = std::fs::metadata(&path).unwrap();
        (on_disk.blocks() * 512).saturating_sub(on_disk.len()) / MIB
    };
    let grow = |file: &File| {
        (0..6).for_each(|_| _ = file.append(&pattern(1, MIB)).unwrap());
        assert_eq!(std::fs::metadata(&path).unwrap().len(), file.len().unwrap());
        assert!(spare_mib() > 0 || !is_possible);
    };
    grow(&file);
    file.sync().unwrap();
    assert_eq!(spare_mib(), 0);
    grow(&file);
    file.close().unwrap();
    assert_eq!(spare_mib(), 0);
    assert!(std::fs::read(&path).unwrap() == pattern(1, MIB).repeat(12));
}
