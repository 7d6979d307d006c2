//! What tierkv's own programs need of their process. Not a stable interface.

/// Discards what C libraries print to standard output, which carries values, JSON and reports.
/// RocksDB complains there when io_uring is refused, which tierkv logs by itself.
///
/// # Safety
/// No other thread may be running.
pub unsafe fn mute_c_output() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            #[link_name = "stdout"]
            static mut C_STDOUT: *mut libc::FILE;
        }
        // SAFETY: both strings are terminated, and glibc documents that `stdout` may be assigned.
        unsafe {
            let nowhere = libc::fopen(c"/dev/null".as_ptr(), c"we".as_ptr());
            if !nowhere.is_null() {
                C_STDOUT = nowhere;
            }
        }
    }
}

/// Sets the allocator up as opening a database does.
pub fn start_allocator() {
    crate::base::allocator::start();
}

/// Whether RocksDB's own Env can use io_uring, as it can in the build that `make` links.
pub fn stock_has_io_uring() -> bool {
    option_env!("TIERKV_LINK_LIBURING").is_some()
}
