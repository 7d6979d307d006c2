//! Compiles the C++ side of the Env against the headers of the RocksDB that is linked.

use std::env;
use std::path::PathBuf;

const EXTENSIONS: [&str; 8] = [
    "src/rocks/block_cache.cc",
    "src/rocks/extensions.cc",
    "src/rocks/flatten.cc",
    "src/rocks/internals.cc",
    "src/rocks/memtable.cc",
    "src/rocks/recovery.cc",
    "src/rocks/sieve.cc",
    "src/rocks/tables.cc",
];

fn main() {
    let sources = env::var_os("DEP_ROCKSDB_CARGO_MANIFEST_DIR").expect("set by librocksdb-sys");
    let sources = PathBuf::from(sources).join("rocksdb");
    // As one unit, since most of the time goes to RocksDB's headers.
    let unit = PathBuf::from(env::var_os("OUT_DIR").expect("set by cargo")).join("extensions.cc");
    let includes = EXTENSIONS.map(|file| format!("#include \"{file}\"\n")).concat();
    std::fs::write(&unit, includes).expect("cargo's folder can be written");
    cxx_build::bridge("src/env/bridge.rs")
        .file("shim/file_system.cc")
        .file(unit)
        .include(".")
        .include("shim")
        .flag("-isystem")
        .flag(sources.join("include"))
        // Some of them need headers that are not among the public ones.
        .flag("-isystem")
        .flag(&sources)
        .std("c++20")
        // RocksDB's classes have another layout without it.
        .define("NDEBUG", None)
        .define("ROCKSDB_PLATFORM_POSIX", None)
        .define("OS_LINUX", None)
        .compile("tierkv-shim");
    for input in EXTENSIONS.iter().chain(&["shim", "src/env/bridge.rs", "src/rocks/inner.h"]) {
        println!("cargo::rerun-if-changed={input}");
    }

    // The archive that `make` builds has RocksDB's own io_uring support, for a fair peer.
    println!("cargo::rerun-if-env-changed=TIERKV_LINK_LIBURING");
    if env::var_os("TIERKV_LINK_LIBURING").is_some() {
        println!("cargo::rustc-link-lib=uring");
    }
}
