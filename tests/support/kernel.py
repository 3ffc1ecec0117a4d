"""What the kernel may refuse the tests, as it does under Docker's seccomp profile.

Each probe asks the kernel itself, so that a server which fails to use a feature is not mistaken for its absence.
"""

import ctypes
import errno
import functools
import os
import subprocess

IO_URING_SETUP = 425


@functools.cache
def why_no_io_uring() -> str | None:
    # Where the call is allowed, it fails on its null argument with EFAULT.
    ctypes.CDLL(None, use_errno=True).syscall(IO_URING_SETUP, 1, None)
    error = ctypes.get_errno()
    blocked = error in (errno.EPERM, errno.EACCES, errno.ENOSYS)
    return f"io_uring is blocked here: {os.strerror(error)}" if blocked else None


@functools.cache
def why_no_namespaces() -> str | None:
    result = subprocess.run(["unshare", "-rn", "true"], capture_output=True, text=True, check=False)
    return f"namespaces are blocked here: {result.stderr.strip()}" if result.returncode else None
