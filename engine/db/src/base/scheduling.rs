//! How background threads share the cores with users' threads.

/// The calling thread keeps its share of the CPU, but no longer takes a core from a running thread
/// each time that one of its reads ends.
pub(crate) fn never_preempt() {
    // SAFETY: a `sched_param` is plain numbers, and the calls only read it. A refusal is harmless.
    unsafe {
        // A policy that the user has chosen, such as idle, stays.
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}
