#!/usr/bin/env python3
"""Runs a command as a container might: not as root, with 8 MiB of lockable memory, and, if
TIERKV_REFUSE_IO_URING is set, with io_uring refused as Docker's default profile refuses it."""

import ctypes
import errno
import os
import resource
import struct
import sys

NOBODY = 65534
IO_URING_SETUP = 425  # The same on every architecture.
PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, SECCOMP_MODE_FILTER = 22, 38, 2


def refuse_io_uring() -> None:
    load_number, skip_unless_equal, answer = 0x20, 0x15, 0x06
    steps = [
        (load_number, 0, 0, 0),
        (skip_unless_equal, 0, 1, IO_URING_SETUP),
        (answer, 0, 0, 0x0005_0000 | errno.EPERM),
        (answer, 0, 0, 0x7FFF_0000),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    prctl = ctypes.CDLL(None, use_errno=True).prctl
    if prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) or prctl(
        PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program
    ):
        raise OSError(ctypes.get_errno(), "cannot install the seccomp filter")


def main() -> None:
    lockable = 8 << 20
    if resource.getrlimit(resource.RLIMIT_MEMLOCK)[1] not in range(lockable):
        resource.setrlimit(resource.RLIMIT_MEMLOCK, (lockable, lockable))
    if os.environ.get("TIERKV_REFUSE_IO_URING"):
        refuse_io_uring()
    if os.geteuid() == 0:
        os.setgroups([])
        os.setgid(NOBODY)
        os.setuid(NOBODY)
    os.execvp(sys.argv[1], sys.argv[1:])


if __name__ == "__main__":
    main()
