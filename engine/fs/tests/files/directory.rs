//! Attaching: the lock, privacy, and reloading the hot pages.

use std::os::unix::fs::PermissionsExt;

use tierkv_fs::ErrorKind;

use super::*;

#[test]
fn a_second_user_is_refused_until_the_first_has_left() {
    let scratch = Scratch::new();
    let [first, second] = [0; 2].map(|_| Fs::new(small(4)).unwrap());
    let held = [0; 2].map(|_| first.attach(scratch.path("db")).unwrap());
    let error = second.attach(scratch.path("db")).unwrap_err();
    assert_eq!((error.kind(), error.path()), (ErrorKind::Locked, Some(&*scratch.path("db"))));
    drop(held);
    second.attach(scratch.path("db")).unwrap().close().unwrap();
}

#[test]
fn files_are_private_and_our_own_are_not_listed() {
    let scratch = Scratch::new();
    let fs = Fs::new(small(4)).unwrap();
    let _attachment = fs.attach(scratch.path("new/db")).unwrap();
    store(&fs, &scratch.path("new/db/table"), b"x");
    assert_eq!(fs.list(scratch.path("new/db")).unwrap(), ["LOCK", "table"]);
    for entry in std::fs::read_dir(scratch.path("new/db")).unwrap() {
        assert_eq!(entry.unwrap().metadata().unwrap().permissions().mode() & 0o077, 0);
    }
}

#[test]
fn the_hot_pages_are_reloaded_first_after_a_restart() {
    let scratch = Scratch::new();
    let (dir, path) = (scratch.path("db"), scratch.path("db/table"));
    let hot = || (0..100).map(|step| step * 9);
    let fs = Fs::new(small(400)).unwrap();
    let attachment = fs.attach(&dir).unwrap();
    store(&fs, &path, &pattern(1, 1000 * PAGE));
    touch(&fs.open(&path).unwrap(), hot().cycle().take(400));
    attachment.close().unwrap();

    let fs = Fs::new(small(150)).unwrap();
    let _attachment = fs.attach(&dir).unwrap();
    while fs.stats().cache.reloading {
        std::thread::yield_now();
    }
    touch(&fs.open(&path).unwrap(), hot());
    assert_eq!((fs.stats().cache.misses, fs.stats().cache.reloaded_pages), (0, 150));
}
