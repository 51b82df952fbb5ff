"""Refuse at once what would not fit in memory."""

import os
import pathlib

import jax

_ALWAYS_FITS = 2**28  # bytes, under which the machine is not asked


def fits_in_memory(needed: float) -> bool:
    """Whether there are so many bytes."""
    return needed <= _ALWAYS_FITS or needed <= _memory()


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Raise if `what` needs more bytes than there are."""
    if not fits_in_memory(needed):
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.0f} GiB of memory with the work space, "
            f"and there are {_memory() / 2**30:,.0f} GiB; {remedy}"
        )


def _memory() -> float:
    """Bytes on the accelerator, or else on the host or in its container."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    total = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if os.name == "posix" else 2**34
    )
    try:
        return min(total, int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total
