//! Crashes at every step of adding and retiring a device.

use std::ops::ControlFlow::Continue;
use std::path::Path;

use fastrand::Rng;
use tierkv_fs::io::sim::{Crash, Medium, SimDisk};
use tierkv_fs::{ErrorKind, Fs, FsOptions};

use crate::checkpoints::read_attached;
use crate::life::{Listing, path_of};
use crate::setup::{DIR, random_bytes, small_options};

/// A cleanly detached directory on some of the devices `/a` and `/b`.
fn directory_on(devices: &[&str], rng: &mut Rng) -> (SimDisk, Listing) {
    let disk = SimDisk::new(rng.u64(..));
    ["/a", "/b"].iter().for_each(|device| disk.mount(device, Medium::Ssd, 1 << 40));
    let fs = Fs::new(devices.iter().fold(small_options(&disk, rng), FsOptions::device)).unwrap();
    let _attachment = fs.attach(DIR).unwrap();
    let table = |number: usize| (format!("table-{number}"), random_bytes(rng, 10_000 * number));
    let files = Listing::from_iter((0..3).map(table));
    for (name, bytes) in &files {
        let file = fs.create(path_of(name)).unwrap();
        file.append(bytes).and_then(|_| file.sync()).unwrap();
    }
    fs.sync_dir(DIR).unwrap();
    (disk, files)
}

/// Whenever `change` is cut short, the files are intact and it can be repeated.
fn survives_every_crash(devices: &[&str], change: impl Fn(&Fs) -> tierkv_fs::Result<()>) {
    let crash_points = (0..).flat_map(|step| [(step, Crash::PowerLoss), (step, Crash::Kill)]);
    for (step, crash) in crash_points {
        let rng = &mut Rng::with_seed(step);
        let (disk, files) = directory_on(devices, rng);
        let apply = |disk: &SimDisk, rng: &mut Rng| change(&Fs::new(small_options(disk, rng))?);
        let assert_intact = |disk: &SimDisk, rng: &mut Rng| {
            let is_intact = read_attached(disk, Path::new(DIR), rng).map(|found| found == files);
            assert_eq!(is_intact, Ok(true), "{crash:?} at step {step}");
        };
        disk.crash_after(step, crash);
        apply(&disk, rng).unwrap();
        if !disk.has_crashed() {
            return assert!(step > 20, "the change did next to nothing");
        }
        let disk = disk.crash(crash);
        assert_intact(&disk, rng);
        // The first attempt may have got far enough for the second to be needless.
        if let Err(error) = apply(&disk, rng) {
            assert_eq!(error.kind(), ErrorKind::InvalidInput, "{crash:?} at step {step}: {error}");
        }
        assert_intact(&disk.crash(Crash::PowerLoss), rng);
    }
}

#[test]
fn adding_the_first_device() {
    survives_every_crash(&[], |fs| fs.add_device(DIR, "/a"));
}

#[test]
fn adding_another_device() {
    survives_every_crash(&["/a"], |fs| fs.add_device(DIR, "/b"));
}

#[test]
fn retiring_one_of_two_devices() {
    survives_every_crash(&["/a", "/b"], |fs| fs.retire_device(DIR, "/b", |_, _| Continue(())));
}

#[test]
fn retiring_the_last_device() {
    survives_every_crash(&["/a"], |fs| fs.retire_device(DIR, "/a", |_, _| Continue(())));
}

/// A kill leaves a label visible but volatile, and the next attach must not build on it.
#[test]
fn a_kill_and_then_a_power_loss_at_any_steps_of_attaching() {
    let rng = &mut Rng::with_seed(1);
    let attach_until = |disk: &SimDisk, step, crash, rng: &mut Rng| {
        let disk = disk.fork();
        disk.crash_after(step, crash);
        let fs = Fs::new(small_options(&disk, rng).ring_size(16 << 10)).unwrap();
        fs.attach(DIR).and_then(|attachment| attachment.close()).unwrap();
        disk.has_crashed().then(|| disk.crash(crash))
    };
    let (disk, files) = directory_on(&["/a"], rng);
    for kill in 0.. {
        let Some(killed) = attach_until(&disk, kill, Crash::Kill, rng) else { break };
        for loss in 0.. {
            let Some(image) = attach_until(&killed, loss, Crash::PowerLoss, rng) else { break };
            let is_intact = read_attached(&image, Path::new(DIR), rng).map(|found| found == files);
            assert_eq!(is_intact, Ok(true), "killed at {kill}, power lost at {loss}");
        }
    }
}
