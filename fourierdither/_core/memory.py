"""How much memory there is, and the refusal of a result that cannot fit in it."""

import os
from pathlib import Path

# Where Linux states the limit of a container.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def keep_freed_memory() -> None:
    """Have the C library keep a tile's arrays for the next tile, and not hand their pages back.

    glibc keeps twice the size of the largest block that was freed, up to 32 MB (see mallopt(3)).
    Fresh pages would cost a mosaic a fifth of its time. The block is never touched.
    """
    bytes(30 << 20)


def total_memory() -> float:
    """Return the bytes that this process could have at most; infinite where that is unknown."""
    try:
        limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    except (AttributeError, OSError, ValueError):
        return float("inf")
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(float(text))
    import resource  # where there is sysconf, there is this too

    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(float(space))
    return min(limits)


def check_memory(shape: tuple[int, int], bytes_per_pixel: int) -> None:
    """Raise if an image of this size cannot fit; the system would grant it and then kill us."""
    needed, limit = shape[0] * shape[1] * bytes_per_pixel, total_memory()
    if needed > limit:
        raise MemoryError(
            f"a superimage of {shape[1]} x {shape[0]} pixels needs {needed / 1e9:.1f} GB of "
            f"memory, and there are {limit / 1e9:.1f} GB. Combine a part, with position and size."
        )
