//! Compiles the C++ side of the Env.

fn main() {
    // The archive that `make` builds has RocksDB's own io_uring support, for a fair peer.
    println!("cargo::rerun-if-env-changed=TIERKV_LINK_LIBURING");
    if std::env::var_os("TIERKV_LINK_LIBURING").is_some() {
        println!("cargo::rustc-link-lib=uring");
    }
}
