//! The allocator is part of the budget: what it keeps after a free still counts as resident.

pub(crate) use imp::{Packer, give_back, start};

#[cfg(feature = "jemalloc")]
mod imp {
    use std::ffi::{CStr, c_uint, c_void};
    use std::marker::PhantomData;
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

    /// Makes the allocations of one thread fill the oldest holes, so that the newest slabs empty.
    pub struct Packer {
        arena: Option<c_uint>,
        _one_thread: PhantomData<*const ()>,
    }

    impl Packer {
        /// `None` if the allocator cannot be steered.
        pub fn for_this_thread() -> Option<Self> {
            // A thread's cache would hand back the very block that was freed last.
            let mut enable = false;
            control(c"thread.tcache.enabled", (&raw mut enable).cast(), size_of::<bool>());
            Some(Self { arena: None, _one_thread: PhantomData })
        }

        /// The next allocation comes from the arena that `block` is in.
        pub fn allocate_beside(&mut self, block: &[u8]) {
            let (mut arena, mut size) = (0 as c_uint, size_of::<c_uint>());
            let mut address = block.as_ptr();
            // SAFETY: the control takes a pointer and gives an unsigned, or fails for a foreign one.
            let status = unsafe {
                tikv_jemalloc_sys::mallctl(
                    c"arenas.lookup".as_ptr(),
                    (&raw mut arena).cast(),
                    &raw mut size,
                    (&raw mut address).cast(),
                    size_of::<*const u8>(),
                )
            };
            if status == 0 && self.arena.replace(arena) != Some(arena) {
                control(c"thread.arena", (&raw mut arena).cast(), size);
            }
        }
    }

    fn control(name: &CStr, value: *mut c_void, size: usize) {
        // SAFETY: each caller passes a value of the type and size that the control takes.
        unsafe {
            tikv_jemalloc_sys::mallctl(name.as_ptr(), ptr::null_mut(), ptr::null_mut(), value, size)
        };
    }
}

#[cfg(not(feature = "jemalloc"))]
mod imp {
    pub fn start() {}

    pub enum Packer {}

    impl Packer {
        pub fn for_this_thread() -> Option<Self> {
            None
        }

        pub fn allocate_beside(&mut self, _block: &[u8]) {}
    }

    pub fn give_back() {
        #[cfg(target_env = "gnu")]
        // SAFETY: it takes no pointer and may be called at any time.
        unsafe {
            libc::malloc_trim(0);
        }
    }
}
