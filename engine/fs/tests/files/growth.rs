//! Costs that must follow the live data, and not the work done.

use tierkv_fs::TierOptions;

use super::*;

const TIB: u64 = 1 << 40;

fn table(dir: &str, number: u64) -> PathBuf {
    format!("/{dir}/table-{number}").into()
}

/// Striped tables in `/db`, each with a link in `/checkpoint`.
fn checkpointed(disk: &SimDisk, tables: u64) -> (Fs, tierkv_fs::Attachment) {
    disk.make_dirs("/ssd");
    disk.make_dirs("/checkpoint");
    let fs = Fs::new(simulated(disk, 16).device("/ssd")).unwrap();
    let attachment = fs.attach("/db").unwrap();
    for number in 0..tables {
        store(&fs, &table("db", number), b"bytes");
        fs.link(table("db", number), table("checkpoint", number)).unwrap();
    }
    (fs, attachment)
}

fn parts(disk: &SimDisk) -> usize {
    disk.files("/ssd").iter().filter(|path| path.extension().unwrap() == "part").count()
}

#[test]
fn removing_a_table_that_a_checkpoint_shares_costs_the_same_among_many() {
    for dir in ["db", "checkpoint"] {
        let [among_few, among_many] = [20, 200].map(|tables| {
            let disk = SimDisk::new(1);
            let ((fs, _attachment), before) = (checkpointed(&disk, tables), disk.inspections());
            (0..tables).for_each(|number| fs.remove(table(dir, number)).unwrap());
            let each = (disk.inspections() - before) / tables;
            assert_eq!(parts(&disk), tables as usize);
            each
        });
        assert!(among_many <= among_few, "{among_many} calls each against {among_few}");
    }
}

#[test]
fn a_second_name_keeps_the_parts_whenever_and_by_whomever_it_was_given() {
    use tierkv_fs::io::Disk;
    let disk = SimDisk::new(1);
    let (fs, _attachment) = checkpointed(&disk, 5);
    fs.link(table("db", 1), table("db", 11)).unwrap();
    fs.remove(table("db", 0)).unwrap();
    fs.link(table("db", 2), table("db", 12)).unwrap();
    disk.link(&table("db", 3), &table("db", 13)).unwrap();
    // The count of its links stays what it was.
    disk.rename(&table("checkpoint", 4), &table("db", 14)).unwrap();
    for number in (1..5).rev() {
        fs.remove(table("db", number)).unwrap();
        assert_eq!(parts(&disk), 9);
    }
    (11..15).for_each(|number| fs.remove(table("db", number)).unwrap());
    assert_eq!(parts(&disk), 5);
}

/// Reads scattered pages of a huge file, and says how much memory the process has gained.
fn read_scattered(budget: u64, tier: Option<u64>) -> u64 {
    rustix::thread::disable_transparent_huge_pages(true).unwrap();
    let (scratch, before) = (Scratch::new(), status("RssAnon:"));
    std::fs::File::create(scratch.path("table")).unwrap().set_len(TIB).unwrap();
    let options = small(1).cache_size(budget).background(false);
    let tier = tier.map(|size| TierOptions::new(scratch.path("tier"), size));
    let fs = Fs::new(tier.into_iter().fold(options, FsOptions::tier)).unwrap();
    let _attachment = fs.attach(&scratch.0).unwrap();
    let (file, mut random) = (fs.open(scratch.path("table")).unwrap(), fastrand::Rng::with_seed(1));
    for _ in 0..24 {
        touch(&file, (0..500).map(|_| random.u64(..TIB / PAGE)));
        fs.tick();
    }
    assert!((budget / 4 * 3..=budget).contains(&fs.cache_memory()), "{:?}", fs.stats());
    status("RssAnon:") - before
}

#[test]
fn the_index_of_scattered_pages_comes_out_of_the_budget() {
    alone(|| {
        let gained = read_scattered(32 << 20, None);
        assert!(gained <= 34 << 20, "{gained}");
    });
}

#[test]
fn the_index_of_a_tier_comes_out_of_the_budget() {
    alone(|| {
        let gained = read_scattered(6 << 20, Some(48 << 20));
        assert!(gained <= 8 << 20, "{gained}");
    });
}

#[test]
fn the_cache_gives_way_to_its_index_by_itself_and_takes_the_room_back() {
    let (scratch, fs) = (Scratch::new(), Fs::new(small(2000)).unwrap());
    std::fs::File::create(scratch.path("table")).unwrap().set_len(TIB).unwrap();
    let file = fs.open(scratch.path("table")).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    // The fitting runs on another thread, so there is no telling how many reads it takes.
    let mut scattered = (0..1_000_000).map(|_| touch(&file, [random.u64(..TIB / PAGE)]));
    assert!(scattered.any(|()| fs.stats().cache.capacity_pages < 1700));
    file.invalidate(0, TIB);
    let mut dense = (0..1_000_000).map(|page| touch(&file, [page]));
    assert!(dense.any(|()| fs.stats().cache.capacity_pages > 1990));
}

#[test]
fn closed_files_come_out_of_the_budget() {
    let disk = SimDisk::new(1);
    disk.make_dirs("/db");
    (0..1000).for_each(|number| disk.write_file(table("db", number), b"x"));
    let fs = Fs::new(simulated(&disk, 2500)).unwrap();
    (0..1000).for_each(|number| drop(fs.open(table("db", number)).unwrap()));
    fs.tick();
    let cache = fs.stats().cache;
    assert!(cache.memory_bytes > 100 * PAGE && cache.capacity_pages < 2400, "{cache:?}");
}
