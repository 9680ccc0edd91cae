"""Refusing work that cannot fit in memory, before the system kills the process."""

from pathlib import Path

_ALWAYS_FITS = 64 * 2**20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Free memory, within the limit of the container if there is one."""
    import psutil

    available = psutil.virtual_memory().available
    for limit_file in _CONTAINER_LIMITS:
        try:
            limit = int(Path(limit_file).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return int(available)


def require_memory(needed_bytes: float, purpose: str, advice: str = "") -> None:
    """Raise MemoryError, with the estimate, if `purpose` needs more than is free."""
    if needed_bytes <= _ALWAYS_FITS:
        return
    available = available_bytes()
    if needed_bytes > available:
        raise MemoryError(
            f"{purpose} needs about {needed_bytes / 1e9:,.1f} GB of memory and "
            f"{available / 1e9:,.1f} GB is free" + (f"; {advice}" if advice else "")
        )
