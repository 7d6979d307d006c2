//! Several devices as one volume.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use tierkv_fs::io::sim::{Medium, SimDisk};
use tierkv_fs::{Attachment, Error, ErrorKind, Layout};

use super::*;

const LEN: u64 = 40 * PAGE + 17;

fn on(scratch: &Scratch, devices: &[&str]) -> Fs {
    let options = small(16).stripe_size(2 * PAGE);
    Fs::new(devices.iter().fold(options, |options, name| options.device(scratch.path(name))))
        .unwrap()
}

fn attach(scratch: &Scratch, dir: &str, devices: &[&str]) -> Result<(Fs, Attachment), Error> {
    let fs = on(scratch, devices);
    fs.attach(scratch.path(dir)).map(|attachment| (fs, attachment))
}

/// A directory `db` on devices `a` and `b`, holding `table`.
fn populated() -> Scratch {
    let scratch = Scratch::new();
    let (fs, _attachment) = attach(&scratch, "db", &["a", "b"]).unwrap();
    store(&fs, &scratch.path("db/table"), &pattern(1, LEN));
    scratch
}

fn assert_reads(scratch: &Scratch, dir: &str, devices: &[&str]) {
    let (fs, _attachment) = attach(scratch, dir, devices).unwrap();
    assert!(load(&fs, &scratch.path(dir).join("table")) == pattern(1, LEN));
}

fn files_under(dir: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut paths: Vec<_> = std::fs::read_dir(dir).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    let expand = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => vec![(path.clone(), std::fs::read(&path).unwrap())],
    };
    paths.into_iter().flat_map(expand).collect()
}

fn parts(scratch: &Scratch, device: &str) -> Vec<PathBuf> {
    let paths = files_under(&scratch.path(device)).into_iter().map(|(path, _)| path);
    paths.filter(|path| path.extension().is_some_and(|it| it == "part")).collect()
}

fn assert_refused(scratch: &Scratch, dir: &str, devices: &[&str], culprit: &str, cause: &str) {
    let before = files_under(&scratch.path(""));
    let error = attach(scratch, dir, devices).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Mismatch, "{error}");
    assert!(
        error.path().unwrap().ends_with(culprit) && error.to_string().contains(cause),
        "{error}"
    );
    assert!(files_under(&scratch.path("")) == before);
}

#[test]
fn every_layout_spreads_small_files_evenly() {
    for &layout in Layout::ALL {
        let scratch = Scratch::new();
        let options =
            ["a", "b", "c"].iter().fold(small(64), |it, name| it.device(scratch.path(name)));
        let fs = Fs::new(options.layout(layout).stripe_size(PAGE)).unwrap();
        let _attachment = fs.attach(scratch.path("db")).unwrap();
        (0..6).for_each(|name| {
            store(&fs, &scratch.path(&format!("db/{name}")), &pattern(1, 31 * PAGE))
        });
        let pages: Vec<_> = fs.stats().devices.iter().map(|it| it.written_bytes / PAGE).collect();
        assert!(
            pages.len() == 3 && pages.iter().all(|it| (60..=66).contains(it)),
            "{layout}: {pages:?}"
        );
    }
}

#[test]
fn devices_may_come_in_any_order_from_anywhere_or_from_memory() {
    let scratch = populated();
    std::fs::rename(scratch.path("a"), scratch.path("moved")).unwrap();
    std::fs::rename(scratch.path("db"), scratch.path("renamed")).unwrap();
    assert_reads(&scratch, "renamed", &["b", "moved"]);
    assert_reads(&scratch, "renamed", &[]);
}

#[test]
fn a_missing_empty_or_foreign_device_is_refused_and_nothing_changes() {
    let scratch = populated();
    attach(&scratch, "other", &["theirs"]).unwrap().1.close().unwrap();
    attach(&scratch, "plain", &[]).unwrap().1.close().unwrap();
    std::fs::create_dir(scratch.path("empty")).unwrap();
    assert_refused(&scratch, "db", &["a"], "b", "not among those given");
    assert_refused(&scratch, "db", &["a", "gone"], "gone", "does not exist");
    assert_refused(&scratch, "db", &["a", "empty"], "empty", "is empty");
    assert_refused(&scratch, "db", &["a", "theirs"], "theirs", "another database");
    assert_refused(&scratch, "db", &["a", "b", "a"], "a", "twice");
    assert_refused(&scratch, "plain", &["empty", "a"], "a", "another database");
}

#[test]
fn a_copy_cannot_take_the_parts_of_the_original() {
    let scratch = populated();
    copy_tree(&scratch.path("db"), &scratch.path("copy"));
    copy_tree(&scratch.path("a"), &scratch.path("old-a"));
    assert_refused(&scratch, "copy", &["a", "b"], "copy", "is a copy of");
    assert_eq!(
        on(&scratch, &[]).remove(scratch.path("copy/table")).unwrap_err().kind(),
        ErrorKind::Mismatch
    );
    assert_reads(&scratch, "db", &["a", "b"]);
    assert_refused(&scratch, "db", &["old-a", "b"], "old-a", "old copy");
    std::fs::remove_dir_all(scratch.path("db")).unwrap();
    assert_refused(&scratch, "copy", &["a", "b"], "copy", "old copy");
}

#[test]
fn a_copy_with_copies_of_its_devices_is_a_database_of_its_own() {
    let scratch = populated();
    for name in ["db", "a", "b"] {
        copy_tree(&scratch.path(name), &scratch.path(&format!("{name}2")));
    }
    assert_reads(&scratch, "db2", &["a2", "b2"]);
    assert_reads(&scratch, "db", &["a", "b"]);
}

#[test]
fn a_checkpoint_and_its_source_are_independent_and_give_all_space_back() {
    let scratch = populated();
    let (fs, attachment) = attach(&scratch, "db", &["a", "b"]).unwrap();
    fs.create_dir(scratch.path("draft")).unwrap();
    fs.link(scratch.path("db/table"), scratch.path("draft/table")).unwrap();
    fs.rename(scratch.path("draft"), scratch.path("checkpoint")).unwrap();
    assert_eq!(fs.metadata(scratch.path("db/table")).unwrap().links, 2);
    attachment.close().unwrap();
    for (dir, parts_left) in [("db", 1), ("checkpoint", 0)] {
        assert_reads(&scratch, dir, &["a", "b"]);
        assert!(fs.check(scratch.path(dir)).unwrap().is_empty());
        for name in fs.list(scratch.path(dir)).unwrap() {
            fs.remove(scratch.path(dir).join(name)).unwrap();
        }
        fs.remove_dir(scratch.path(dir)).unwrap();
        assert_eq!(parts(&scratch, "a").len(), parts_left);
    }
    assert!(files_under(&scratch.path("")).is_empty());
}

#[test]
fn parts_stay_until_the_last_name_in_the_directory_goes() {
    let scratch = populated();
    let (fs, _attachment) = attach(&scratch, "db", &[]).unwrap();
    fs.link(scratch.path("db/table"), scratch.path("db/alias")).unwrap();
    fs.remove(scratch.path("db/table")).unwrap();
    assert_eq!(parts(&scratch, "a").len(), 1);
    store(&fs, &scratch.path("db/new"), b"new");
    fs.rename(scratch.path("db/new"), scratch.path("db/alias")).unwrap();
    assert_eq!(
        (parts(&scratch, "a").len(), load(&fs, &scratch.path("db/alias"))),
        (1, b"new".to_vec())
    );
}

#[test]
fn a_rename_onto_itself_and_a_symbolic_link_leave_the_parts_alone() {
    let scratch = populated();
    let (fs, attachment) = attach(&scratch, "db", &[]).unwrap();
    fs.rename(scratch.path("db/table"), scratch.path("db/./table")).unwrap();
    std::os::unix::fs::symlink("table", scratch.path("db/symbolic")).unwrap();
    fs.remove(scratch.path("db/symbolic")).unwrap();
    attachment.close().unwrap();
    assert_reads(&scratch, "db", &[]);
}

#[test]
fn devices_join_a_plain_directory_and_retire_until_it_is_plain_again() {
    let scratch = Scratch::new();
    let (fs, dir) = (on(&scratch, &[]), scratch.path("db"));
    fs.create_dir(&dir).unwrap();
    store(&fs, &dir.join("old"), b"plain");
    ["a", "b"].iter().for_each(|name| fs.add_device(&dir, scratch.path(name)).unwrap());
    assert_eq!(fs.device_count(&dir).unwrap(), 2);
    assert_eq!(fs.add_device(&dir, scratch.path("a")).unwrap_err().kind(), ErrorKind::InvalidInput);
    let attachment = fs.attach(&dir).unwrap();
    store(&fs, &dir.join("table"), &pattern(1, LEN));
    attachment.close().unwrap();

    let mut reports = Vec::new();
    fs.retire_device(&dir, scratch.path("a"), |done, total| {
        reports.push((done, total));
        Continue(())
    })
    .unwrap();
    assert_eq!(reports, [(0, LEN), (LEN, LEN)]);
    assert!(files_under(&scratch.path("a")).is_empty());
    assert_reads(&scratch, "db", &["b"]);
    fs.retire_device(&dir, scratch.path("b"), |_, _| Continue(())).unwrap();
    assert!(std::fs::read(dir.join("table")).unwrap() == pattern(1, LEN));
    assert_eq!(std::fs::read(dir.join("old")).unwrap(), b"plain");
}

#[test]
fn unnamed_parts_are_swept_unless_a_descriptor_is_damaged() {
    let scratch = populated();
    let stray = parts(&scratch, "a")[0].with_file_name("0000000000000001.part");
    std::fs::write(&stray, b"x").unwrap();
    let descriptor = std::fs::read(scratch.path("db/table")).unwrap();
    for at in [0, 20] {
        let mut damaged = descriptor.clone();
        damaged[at] ^= 1;
        std::fs::write(scratch.path("db/table"), damaged).unwrap();
        attach(&scratch, "db", &[]).unwrap().1.close().unwrap();
        assert_eq!(parts(&scratch, "a").len(), 2);
    }
    std::fs::write(scratch.path("db/table"), descriptor).unwrap();
    assert_reads(&scratch, "db", &[]);
    assert!(!stray.exists());
}

#[test]
fn the_check_names_a_short_or_missing_part() {
    let scratch = populated();
    let (fs, part) = (on(&scratch, &[]), &parts(&scratch, "b")[0]);
    let only_finding = || match &fs.check(scratch.path("db")).unwrap()[..] {
        [finding] if finding.is_damage && finding.path.ends_with("db/table") => finding.to_string(),
        findings => panic!("{findings:?}"),
    };
    std::fs::write(part, b"x").unwrap();
    assert!(only_finding().contains("has 1 of"));
    std::fs::remove_file(part).unwrap();
    assert!(only_finding().contains("is missing"));
}

#[test]
fn a_copy_of_a_device_from_during_the_last_run_is_refused_and_the_real_one_still_works() {
    let scratch = Scratch::new();
    let (fs, attachment) = attach(&scratch, "db", &["a", "b"]).unwrap();
    copy_tree(&scratch.path("b"), &scratch.path("old"));
    store(&fs, &scratch.path("db/table"), &pattern(1, LEN));
    attachment.close().unwrap();
    let before = files_under(&scratch.path(""));
    let error = attach(&scratch, "db", &["a", "old"]).unwrap_err();
    assert!(error.to_string().contains("old copy of a device"), "{error}");
    assert!(files_under(&scratch.path("")) == before);
    assert_reads(&scratch, "db", &["a", "b"]);
}

#[test]
fn devices_are_shared_again_after_their_only_directory_was_removed() {
    let scratch = Scratch::new();
    let (fs, attachment) = attach(&scratch, "db", &["a", "b"]).unwrap();
    attachment.close().unwrap();
    fs.remove(scratch.path("db/LOCK")).and_then(|()| fs.remove_dir(scratch.path("db"))).unwrap();
    let _both = ["db", "other"].map(|dir| fs.attach(scratch.path(dir)).unwrap());
    store(&fs, &scratch.path("other/table"), b"x");
    assert_eq!(parts(&scratch, "a").len(), 1);
}

#[test]
fn a_new_file_never_gets_the_parts_of_the_one_whose_name_it_takes() {
    let (disk, path) = (SimDisk::new(1), Path::new("/data/db/table"));
    disk.mount("/data", Medium::Ssd, 1 << 30);
    let options = small(16).background(false).disk(Arc::new(disk.clone())).device("/data/ssd");
    let [earlier, fs] = [options.clone(), options].map(|options| Fs::new(options).unwrap());
    let attachment = earlier.attach("/data/db").unwrap();
    store(&earlier, path, b"old");
    attachment.close().unwrap();

    // The name is opened last, after the parts that it stood for.
    disk.before_changing(path, move || {
        let _attachment = earlier.attach("/data/db").unwrap();
        store(&earlier, path, b"new");
    });
    assert_eq!(contents(&fs.open_writable(path).unwrap()), b"new");
}
