//! The allocator is part of the budget: what it keeps after a free still counts as resident.

pub(crate) use imp::{give_back, start};

#[cfg(feature = "jemalloc")]
mod imp {
    use std::ffi::{CStr, c_void};
    use std::ptr;

    /// It replaces `malloc` too, so it serves RocksDB as well.
    #[global_allocator]
    static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

    /// Read by jemalloc as it starts. Freed pages go back to the kernel within a second. Two
    /// arenas for each processor, half the default, keep threads apart and strand less memory.
    #[unsafe(export_name = "malloc_conf")]
    static CONFIGURATION: &u8 =
        &b"dirty_decay_ms:1000,muzzy_decay_ms:0,narenas_ratio:2,max_background_threads:1\0"[0];

    /// Without its thread, jemalloc returns memory only while the program goes on allocating.
    pub fn start() {
        // The arena for huge blocks frees them at once only if it is older than that thread.
        drop(std::hint::black_box(Vec::<u8>::with_capacity(16 << 20)));
        let mut enable = true;
        control(c"background_thread", (&raw mut enable).cast(), size_of::<bool>());
    }

    pub fn give_back() {
        // 4096 stands for every arena.
        control(c"arena.4096.purge", ptr::null_mut(), 0);
    }

    fn control(name: &CStr, value: *mut c_void, size: usize) {
        // SAFETY: both callers pass a value of the type and size that the control takes.
        unsafe {
            tikv_jemalloc_sys::mallctl(name.as_ptr(), ptr::null_mut(), ptr::null_mut(), value, size)
        };
    }
}

#[cfg(not(feature = "jemalloc"))]
mod imp {
    pub fn start() {}

    pub fn give_back() {
        #[cfg(target_env = "gnu")]
        // SAFETY: it takes no pointer and may be called at any time.
        unsafe {
            libc::malloc_trim(0);
        }
    }
}
