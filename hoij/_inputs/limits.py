"""Limits on size, which are checked before anything is expanded or allocated."""

import math
import os
import re
import sys
from functools import cache
from pathlib import Path

from hoij._errors import InputError

MAX_PARAMETERS = 5000
FEWER_VALUES = "Pass a `statistic=` that returns only the values that you need"
_UNKNOWN_MEMORY = 2**34  # Bytes, assumed where the system does not say.


def check_parameters(count: int, subject: str, remedy: str) -> None:
    """`subject` says what gives `count` parameters."""
    if count > MAX_PARAMETERS:
        raise InputError(
            f"{subject}, and hoij factorizes a dense Jacobian of at most {MAX_PARAMETERS:,} parameters. {remedy}."
        )


def fits_in_memory(values: int) -> bool:
    """Whether a float64 array, and the copies that using it takes, can be held."""
    return 8 * values <= min(_physical_memory(), _container_limit(), _room_in_process()) / 4


def check_memory(count: int, width: int, remedy: str) -> None:
    if not fits_in_memory(count * width):
        raise InputError(
            f"An array of {count:,} by {width:,} values needs {8 * count * width / 2**30:,.1f} GB, over a quarter of "
            f"the memory that this process may use. {remedy}."
        )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return _UNKNOWN_MEMORY


@cache
def _container_limit(root: Path = Path("/")) -> float:
    """In bytes, the lowest limit of this process's control groups on Linux, and of the groups that contain those."""
    limits = [math.inf]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # Versions 1 and 2.
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):  # A container may see its own group as the topmost.
            if (limit := _text(root / "sys/fs/cgroup" / controllers / folder / name).strip()).isdigit():
                limits.append(int(limit))
    return min(limits)


def _room_in_process() -> float:
    """In bytes, what is left under `ulimit -v` and `ulimit -d`. JAX's threads alone reserve gigabytes of the first."""
    room = math.inf
    if sys.platform == "linux":  # Other systems do not enforce these limits.
        import resource

        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                used = re.search(rf"{field}:\s*(\d+) kB", _text(Path("/proc/self/status")))
                room = min(room, limit - (1024 * int(used[1]) if used else 0))
    return room


def _text(path: Path) -> str:
    """Empty if the file cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
