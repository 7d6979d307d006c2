//! Compiles the C++ side of the Env against the headers of the RocksDB that is linked.

use std::env;
use std::path::PathBuf;

fn main() {
    let sources = env::var_os("DEP_ROCKSDB_CARGO_MANIFEST_DIR").expect("set by librocksdb-sys");
    let headers = PathBuf::from(sources).join("rocksdb/include");
    cxx_build::bridge("src/env/bridge.rs")
        .file("shim/file_system.cc")
        .file("src/rocks/extensions.cc")
        .include("shim")
        .flag("-isystem")
        .flag(&headers)
        .std("c++20")
        // RocksDB's classes have another layout without it.
        .define("NDEBUG", None)
        .compile("tierkv-shim");
    println!("cargo::rerun-if-changed=shim");
    println!("cargo::rerun-if-changed=src/rocks/extensions.cc");
    println!("cargo::rerun-if-changed=src/env/bridge.rs");

    // The archive that `make` builds has RocksDB's own io_uring support, for a fair peer.
    println!("cargo::rerun-if-env-changed=TIERKV_LINK_LIBURING");
    if env::var_os("TIERKV_LINK_LIBURING").is_some() {
        println!("cargo::rustc-link-lib=uring");
    }
}
