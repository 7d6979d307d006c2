//! The static library behind `include/tierkv.h`. It holds RocksDB as well.

/// Makes `tierkv://` URIs known to RocksDB. Calling it again does nothing.
#[unsafe(no_mangle)]
pub extern "C" fn tierkv_register() {
    // Nothing else in a C++ program would show a fallback or a lost write.
    let warnings = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
    let _ = warnings.with_writer(std::io::stderr).with_ansi(false).try_init();
    tierkv::Env::register_uri_scheme();
}
