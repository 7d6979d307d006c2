//! Compiles the C++ side of the Env.

fn main() {
    let rocksdb = std::env::var("DEP_ROCKSDB_CARGO_MANIFEST_DIR").expect("set by librocksdb-sys");
    println!("cargo::rerun-if-changed=src/rocks/extensions.cc");
    cxx_build::bridges(std::iter::empty::<&str>())
        .file("src/rocks/extensions.cc")
        .include(format!("{rocksdb}/rocksdb/include"))
        .std("c++20")
        .define("NDEBUG", None)
        .warnings(false)
        .compile("tierkv-extensions");

    // The archive that `make` builds has RocksDB's own io_uring support, for a fair peer.
    println!("cargo::rerun-if-env-changed=TIERKV_LINK_LIBURING");
    if std::env::var_os("TIERKV_LINK_LIBURING").is_some() {
        println!("cargo::rustc-link-lib=uring");
    }
}
