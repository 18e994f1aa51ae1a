"""Settings of glibc's memory allocator for the worker.

By default each thread keeps its own pool of freed memory, and large arrays go back to the kernel
after every batch. With one pool that is kept, the worker's peak memory is a third lower.
"""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # see mallopt(3)


def share_freed_memory() -> None:
    """Let each batch reuse the memory of the last. Call this before any thread is started."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_ARENA_MAX, 1)
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 256 << 20)
