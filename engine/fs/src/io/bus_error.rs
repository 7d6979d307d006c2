//! Surviving SIGBUS in our own mappings.
//!
//! The kernel raises it for a page that it cannot supply: after a media error, a truncation, or the
//! failure of a file system. The handler notes the page as *lost* and maps zeros in its place, so
//! the access completes. Whoever touches a mapping asks afterwards whether the bytes were lost.
//!
//! The handler takes no lock and allocates nothing. Every other SIGBUS goes to the previous one.

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize, compiler_fence, fence};
use std::sync::{Once, OnceLock};
use std::{iter, mem, ptr};

use rustix::mm::{self, MapFlags, ProtFlags};

/// Each page that is replaced splits the mapping, and a process may have only so many pieces.
/// After this many, a fault loses all that follows it, which is what a truncation does anyway.
const MOST_SINGLE_PAGES: usize = 64;
const NONE: usize = usize::MAX;

/// One mapping. Entries are reused and never freed, so the handler can always walk them.
struct Entry {
    is_taken: AtomicBool,
    /// 0 while there is no mapping.
    base: AtomicUsize,
    len: AtomicUsize,
    faults: AtomicUsize,
    /// Offsets into the mapping, like the next.
    lost_pages: [AtomicUsize; MOST_SINGLE_PAGES],
    lost_from: AtomicUsize,
    next: OnceLock<&'static Entry>,
}

static FIRST: Entry = Entry::new();
static PAGE_SIZE: AtomicUsize = AtomicUsize::new(0);
static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();

impl Entry {
    const fn new() -> Self {
        Self {
            is_taken: AtomicBool::new(false),
            base: AtomicUsize::new(0),
            len: AtomicUsize::new(0),
            faults: AtomicUsize::new(0),
            lost_pages: [const { AtomicUsize::new(NONE) }; MOST_SINGLE_PAGES],
            lost_from: AtomicUsize::new(NONE),
            next: OnceLock::new(),
        }
    }

    /// Says whether the address is in this mapping, and can now be accessed.
    fn replace_page_at(&self, address: usize) -> bool {
        let (base, len) = (self.base.load(SeqCst), self.len.load(SeqCst));
        // The entry may have gone to another mapping between the two loads.
        if base == 0 || base != self.base.load(SeqCst) || !(base..base + len).contains(&address) {
            return false;
        }
        let page_size = PAGE_SIZE.load(SeqCst);
        let offset = (address - base) / page_size * page_size;
        let replace = |len| {
            let start = ptr::with_exposed_provenance_mut(base + offset);
            let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
            // SAFETY: the range lies in the mapping, which the faulting thread is using, and
            // `Watch::new` was promised that it may be replaced.
            unsafe { mm::mmap_anonymous(start, len, ProtFlags::READ | ProtFlags::WRITE, flags) }
        };
        // Noted first, so that no thread can see the zeros without seeing the loss.
        if let Some(lost) = self.lost_pages.get(self.faults.fetch_add(1, SeqCst)) {
            lost.store(offset, SeqCst);
            return replace(page_size).is_ok();
        }
        self.lost_from.fetch_min(offset, SeqCst);
        // Strict overcommit may refuse so much.
        replace(len - offset).or_else(|_| replace(page_size)).is_ok()
    }

    #[cold]
    fn has_lost(&self, range: Range<usize>) -> bool {
        let page_size = PAGE_SIZE.load(SeqCst);
        let pages = range.start / page_size * page_size..range.end;
        let is_listed = self.lost_pages.iter().any(|page| pages.contains(&page.load(SeqCst)));
        !range.is_empty() && (is_listed || range.end > self.lost_from.load(SeqCst))
    }
}

/// Handles the faults in one mapping for as long as it lives.
pub(super) struct Watch(&'static Entry);

impl Watch {
    /// # Safety
    /// The range must be a whole mapping that outlives the result, and any of whose pages may turn
    /// to zeros at any time.
    pub unsafe fn new(base: *mut u8, len: usize) -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(install);
        let mut entry = &FIRST;
        while entry.is_taken.swap(true, SeqCst) {
            entry = entry.next.get_or_init(|| Box::leak(Box::new(Entry::new())));
        }
        entry.faults.store(0, SeqCst);
        entry.lost_pages.iter().chain([&entry.lost_from]).for_each(|it| it.store(NONE, SeqCst));
        entry.len.store(len, SeqCst);
        entry.base.store(base.expose_provenance(), SeqCst);
        Self(entry)
    }

    /// Whether an access to these bytes, before this call, may have missed the file.
    #[inline]
    pub fn has_lost(&self, range: Range<usize>) -> bool {
        // Keeps this thread's stores, which may run the handler, and its loads before the look.
        compiler_fence(SeqCst);
        fence(Acquire);
        self.0.faults.load(SeqCst) > 0 && self.0.has_lost(range)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.base.store(0, SeqCst);
        self.0.is_taken.store(false, SeqCst);
    }
}

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

fn install() {
    PAGE_SIZE.store(rustix::param::page_size(), SeqCst);
    // SAFETY: zeros are a valid `sigaction`, the calls touch only the one that they are given, and
    // `handle` has the signature that `SA_SIGINFO` asks for.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(libc::SIGBUS, ptr::null(), &raw mut action);
        PREVIOUS.get_or_init(|| action);
        action.sa_sigaction = handle as Handler as usize;
        // The previous handler may be there to report an overflow of the stack.
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | action.sa_flags & libc::SA_RESTART;
        libc::sigaction(libc::SIGBUS, &raw const action, ptr::null_mut());
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`, and this thread's `errno` is always there.
    let (code, address, errno) =
        unsafe { ((*info).si_code, (*info).si_addr().addr(), *libc::__errno_location()) };
    // A signal that a process has sent has no address, and a misaligned access would only repeat.
    let is_bad_page = code > 0 && code != libc::BUS_ADRALN;
    let mut entries = iter::successors(Some(&FIRST), |entry| entry.next.get().copied());
    let is_handled = is_bad_page && entries.any(|entry| entry.replace_page_at(address));
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
    let Some(previous) = PREVIOUS.get().filter(|_| !is_handled) else { return };
    match previous.sa_sigaction {
        libc::SIG_IGN if code <= 0 || code == libc::BUS_MCEERR_AO => {}
        // SAFETY: both calls are allowed in a handler. The process ends when this one returns.
        libc::SIG_DFL | libc::SIG_IGN => unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        },
        // SAFETY: the flag says which signature the handler was installed with.
        handler if previous.sa_flags & libc::SA_SIGINFO != 0 => unsafe {
            mem::transmute::<usize, Handler>(handler)(signal, info, context);
        },
        // SAFETY: as above.
        handler => unsafe { mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal) },
    }
}
