use std::path::Path;

use crate::ycsb;

const RECORDS: &str = "-p recordcount=500 -p operationcount=400 -p dataintegrity=true -threads 3";

fn load(dir: &Path, back_end: &str) {
    let load = ycsb(dir, &format!("load {back_end} -P workloada {RECORDS}")).ok();
    assert_eq!(load.figure("[INSERT], Return=OK"), 500);
    assert!(!load.stderr.contains("warning:"), "{}", load.stderr);
}

fn run(dir: &Path, back_end: &str, workload: &str) {
    let run = ycsb(dir, &format!("run {back_end} {RECORDS} -P workload{workload}")).ok();
    let ok = |metric| run.figure(&format!("[{metric}], Return=OK"));
    let requests = ok("READ") + ok("UPDATE") + ok("INSERT") + ok("SCAN");
    assert_eq!(requests, 400 + run.figure("[READ-MODIFY-WRITE], Operations"), "{}", run.stdout);
    assert_eq!(ok("VERIFY"), ok("READ"));
}

#[test]
fn embedded_passes_every_workload_across_restarts() {
    let dir = tempfile::tempdir().unwrap();
    let embedded = "embedded -p tierkv.dir=db -p tierkv.memory=64mb";
    load(dir.path(), embedded);
    for workload in ["a", "b", "c", "d", "e", "f", "c -p readbatchsize=32", "a -p syncwrites=true"]
    {
        run(dir.path(), embedded, workload);
    }
}

#[test]
fn stock_passes_in_every_mode_and_tierkv_reads_what_it_wrote() {
    let dir = tempfile::tempdir().unwrap();
    let stock = "rocksdb -p rocksdb.dir=db -p rocksdb.memory=64MiB";
    load(dir.path(), stock);
    for (mode, workload) in [
        ("default", "a"),
        ("block-cache", "e"),
        ("row-cache", "f"),
        ("mmap", "b -p readbatchsize=7"),
    ] {
        run(dir.path(), &format!("{stock} -p rocksdb.mode={mode}"), workload);
    }
    run(dir.path(), "embedded -p tierkv.dir=db", "c");
}

#[test]
fn stock_s_blob_modes_keep_values_in_blob_files() {
    let dir = tempfile::tempdir().unwrap();
    let stock = "rocksdb -p rocksdb.dir=db -p rocksdb.memory=64MiB";
    load(dir.path(), &format!("{stock} -p rocksdb.mode=blob"));
    for (mode, workload) in [("blob", "e"), ("blob-row-cache", "a -p readbatchsize=7")] {
        run(dir.path(), &format!("{stock} -p rocksdb.mode={mode}"), workload);
    }
    let mut files = dir.path().join("db").read_dir().unwrap();
    assert!(files.any(|file| file.unwrap().path().extension() == Some("blob".as_ref())));
    let log = std::fs::read_to_string(dir.path().join("db/LOG")).unwrap();
    for line in ["blob_cache: AutoHyperClockCache", "enable_blob_garbage_collection: true"] {
        assert!(log.contains(line), "{line}");
    }
}

#[test]
#[cfg(feature = "peers")]
fn fjall_and_lmdb_pass_every_kind_of_request_across_restarts() {
    for peer in [
        "fjall -p fjall.dir=db -p fjall.memory=64MiB",
        "fjall -p fjall.dir=db -p fjall.blobs=true",
        "lmdb -p lmdb.dir=db",
        "lmdb -p lmdb.dir=db -p lmdb.write_map=false",
    ] {
        let dir = tempfile::tempdir().unwrap();
        load(dir.path(), peer);
        for workload in ["e", "f", "b -p readbatchsize=7 -p syncwrites=true"] {
            run(dir.path(), peer, workload);
        }
    }
}

#[test]
#[cfg(not(feature = "peers"))]
fn a_peer_that_was_not_built_is_refused_with_the_way_to_build_it() {
    let dir = tempfile::tempdir().unwrap();
    ycsb(dir.path(), "load lmdb -p lmdb.dir=db -P workloada").refused("--features peers");
}

#[test]
fn stock_is_given_the_mode_and_options_that_were_asked_for() {
    let dir = tempfile::tempdir().unwrap();
    let options = "-p rocksdb.mode=mmap -p rocksdb.options=recycle_log_file_num=4 \
                   -p rocksdb.block_cache=2GiB";
    load(dir.path(), &format!("rocksdb -p rocksdb.dir=db {options}"));
    let log = std::fs::read_to_string(dir.path().join("db/LOG")).unwrap();
    for line in [
        "allow_mmap_reads: 1",
        "recycle_log_file_num: 4",
        "HyperClockCache",
        "bloomfilter",
        "2147483648",
    ] {
        assert!(log.contains(line), "{line}");
    }
}

#[test]
fn the_settings_of_serve_reach_the_engine() {
    let dir = tempfile::tempdir().unwrap();
    load(dir.path(), "embedded -p tierkv.dir=db -p tierkv.io=sync -p statsfile=stats.json");
    let stats = std::fs::read_to_string(dir.path().join("stats.json")).unwrap();
    assert!(stats.contains(r#""backend": "sync""#), "{stats}");
}

#[test]
fn a_wrong_record_fails_the_run_even_if_only_the_warm_up_reads_it() {
    let dir = tempfile::tempdir().unwrap();
    let embedded = "embedded -p tierkv.dir=db -p tierkv.memory=64mb";
    load(dir.path(), embedded);
    ycsb(dir.path(), &format!("load {embedded} -P workloadc -p recordcount=10")).ok();
    let reads = "-p dataintegrity=true -p requestdistribution=sequential -p recordcount=500 \
                 -p warmupcount=100 -p operationcount=100";
    ycsb(dir.path(), &format!("run {embedded} -P workloadc {reads}")).refused("10 wrong");
}

#[test]
fn a_run_without_a_load_says_so() {
    let dir = tempfile::tempdir().unwrap();
    let run = ycsb(dir.path(), "run embedded -p tierkv.dir=db -P workloadc").ok();
    assert_eq!(run.figure("[READ], Return=NOT_FOUND"), 1000);
    assert_eq!(run.figure("[READ-FAILED], Operations"), 1000);
    assert!(run.stderr.contains("was the database loaded"));
}
