//! Platforms that refuse io_uring or direct I/O.

use tierkv_fs::ErrorKind;

use super::*;

/// Runs `test` on a thread that, as under Docker's default profile, may not set up a ring.
fn with_io_uring_refused(test: impl FnOnce() + Send) {
    with_call_failing(libc::SYS_io_uring_setup, libc::EPERM, test);
}

fn with_call_failing(call: libc::c_long, errno: i32, test: impl FnOnce() + Send) {
    let step = |code: u32, skip_unless: u8, k: u32| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_unless,
        k,
    };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, call as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let confined = move || {
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        rustix::thread::set_no_new_privs(true).unwrap();
        let mode = libc::SECCOMP_MODE_FILTER;
        // SAFETY: the call only reads the program, which outlives it.
        let status = unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &program) };
        assert_eq!(status, 0);
        test();
    };
    std::thread::scope(|scope| scope.spawn(confined).join().unwrap());
}

#[test]
fn without_io_uring_auto_falls_back_and_says_so_and_uring_fails() {
    with_io_uring_refused(|| {
        let scratch = Scratch::new();
        let fs = Fs::new(small(2).io(IoMode::Auto)).unwrap();
        store(&fs, &scratch.path("file"), &pattern(1, 9 * PAGE));
        assert!(load(&fs, &scratch.path("file")) == pattern(1, 9 * PAGE));
        let io = fs.stats().io;
        assert!(io.backend == "sync" && io.fallbacks[0].contains("io_uring is refused"), "{io:?}");
        assert_eq!(Fs::new(small(2).io(IoMode::Uring)).unwrap_err().kind(), ErrorKind::Unsupported);
    });
}

#[test]
fn an_io_uring_from_before_linux_5_6_is_not_used() {
    with_call_failing(libc::SYS_io_uring_register, libc::EINVAL, || {
        let io = Fs::new(small(2).io(IoMode::Auto)).unwrap().stats().io;
        assert!(io.backend == "sync" && io.fallbacks[0].contains("io_uring is refused"), "{io:?}");
        assert_eq!(Fs::new(small(2).io(IoMode::Uring)).unwrap_err().kind(), ErrorKind::Unsupported);
    });
}

#[test]
fn a_thread_that_is_refused_a_ring_still_reads() {
    let scratch = Scratch::new();
    let fs = Fs::new(small(2)).unwrap();
    store(&fs, &scratch.path("file"), &pattern(1, 9 * PAGE));
    with_io_uring_refused(|| assert!(load(&fs, &scratch.path("file")) == pattern(1, 9 * PAGE)));
}

#[test]
fn without_direct_io_auto_falls_back_once_and_uring_fails() {
    // procfs is the one file system without O_DIRECT that every machine has.
    let fs = Fs::new(small(2)).unwrap();
    ["/proc/version", "/proc/uptime"].iter().for_each(|path| drop(fs.open(path).unwrap()));
    let io = fs.stats().io;
    assert!(
        !io.direct && io.fallbacks.iter().filter(|it| it.contains("O_DIRECT")).count() == 1,
        "{io:?}"
    );
    if io.backend == "uring" {
        let error = Fs::new(small(2).io(IoMode::Uring)).unwrap().open("/proc/version").unwrap_err();
        assert!(error.to_string().contains("refuses O_DIRECT"), "{error}");
    }
}
