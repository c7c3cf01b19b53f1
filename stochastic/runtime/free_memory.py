"""How much more memory this process may take, under the limits of the machine, its control groups and itself."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_ALWAYS_FITS = 2**26
_SHARE_AT_ONCE = 0.8
_FILES = {
    "cgroup2": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}
"""For each version of control groups: the limit, the use, and the entries of memory.stat that are cached files."""


def has_room(size: float) -> bool:
    """Say whether so many more bytes can be taken, with a margin."""
    return size < _ALWAYS_FITS or size <= _SHARE_AT_ONCE * free_memory()


def free_memory(root: Path = Path("/")) -> float:
    """Return the bytes left under the tightest limit. `root` holds the folders proc and sys."""
    process, free = psutil.Process(), [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(limit - process.memory_info().vms)
    with suppress(OSError, ValueError):  # Only Linux has control groups.
        for folder, version in _control_groups(root):
            with suppress(OSError, ValueError):  # A group with no limit has no such file, or "max" in it.
                free.append(_left_in(folder, version))
    return float(max(min(free), 0))


def _control_groups(root: Path) -> Iterator[tuple[Path, str]]:
    """Yield the folder and version of this process's group, and of each around it. Slurm limits an outer one."""
    own = {}
    for line in (root / "proc/self/cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        _, _, _, top, mount, *_, version, _, options = line.split(" ")
        if version in own and (version == "cgroup2" or "memory" in options.split(",")):
            # A container may have only its own part of the tree mounted.
            below = own[version].relative_to(top) if own[version].is_relative_to(top) else Path()
            yield from ((root / mount.lstrip("/") / group, version) for group in (below, *below.parents))


def _left_in(folder: Path, version: str) -> int:
    """Return a group's limit less what its processes use. Cached files do not count, as the system gives them up."""
    limit, use, cached = _FILES[version]
    left = int((folder / limit).read_text())
    with suppress(OSError):
        left -= int((folder / use).read_text())
        entries = map(str.split, (folder / "memory.stat").read_text().splitlines())
        left += sum(int(size) for name, size in entries if name in cached)
    return left
