//! Syncs that race with other writers, write-back, eviction and migration on one file. Threads make
//! these runs unrepeatable, so the model is a simple one.

use std::thread;

use fastrand::Rng;
use tierkv_fs::io::sim::{Crash, SimDisk};
use tierkv_fs::{File, Fs, PAGE_SIZE};

use crate::life::{path_of, read_range};
use crate::setup::{DIR, Setup};

const THREADS: usize = 4;
/// Threads take turns page by page, over two leaves of the index.
const PAGES: usize = 80;
const SECTOR: usize = 512;

/// Gives its own pages higher and higher versions. Says which were written, and which synced.
fn overwrite(file: &File, disk: &SimDisk, id: usize, mut rng: Rng) -> [[u8; PAGES]; 2] {
    let (mut written, mut synced) = ([0; PAGES], [0; PAGES]);
    for _ in 0..u8::MAX {
        let page = rng.usize(..PAGES / THREADS) * THREADS + id;
        written[page] += 1;
        file.write_at(&[written[page]; PAGE_SIZE], (page * PAGE_SIZE) as u64).unwrap();
        let is_synced = rng.u8(..4) == 0 && file.sync().map(|()| true).unwrap();
        if disk.has_crashed() {
            break;
        } else if is_synced {
            synced = written;
        }
    }
    [written, synced]
}

#[test]
fn a_sync_covers_every_write_of_its_thread() {
    let runs = crate::number_from("TIERKV_POWER_LOSSES").map_or(30, |losses| losses / 20);
    for seed in 0..runs {
        let (mut rng, disk) = (Rng::with_seed(seed), SimDisk::new(seed));
        let setup = Setup::install(&disk, &mut rng);
        let fs = Fs::new(setup.options(&disk, &mut rng).background(true)).unwrap();
        let _attachment = fs.attach(DIR).unwrap();
        let file = fs.create(path_of("heap")).unwrap();
        file.set_len((PAGES * PAGE_SIZE) as u64).and_then(|()| file.sync()).unwrap();
        fs.sync_dir(DIR).unwrap();
        disk.crash_after(rng.u64(..1500), Crash::PowerLoss);
        let records = thread::scope(|scope| {
            let (file, disk) = (&file, &disk);
            let start = |id| {
                let rng = rng.fork();
                scope.spawn(move || overwrite(file, disk, id, rng))
            };
            std::array::from_fn::<_, THREADS, _>(start).map(|thread| thread.join().unwrap())
        });

        let fs = Fs::new(setup.options(&disk.crash(Crash::PowerLoss), &mut rng)).unwrap();
        let _attachment = fs.attach(DIR).unwrap();
        let bytes = read_range(&fs.open(path_of("heap")).unwrap(), 0, PAGES * PAGE_SIZE).unwrap();
        assert_eq!(bytes.len(), PAGES * PAGE_SIZE);
        for (number, sector) in bytes.chunks(SECTOR).enumerate() {
            let page = number * SECTOR / PAGE_SIZE;
            let [written, synced] = records[page % THREADS].map(|versions| versions[page]);
            let is_right = (synced..=written).contains(&sector[0]) && sector == [sector[0]; SECTOR];
            assert!(
                is_right,
                "seed {seed}: page {page} has {}, not {synced} to {written}",
                sector[0]
            );
        }
    }
}
