"""What a result was measured with."""

import contextlib
import math
import os
import platform
from importlib.metadata import version
from pathlib import Path

import jax

import pss_jax


def describe() -> dict[str, str]:
    devices = jax.devices()
    return {
        "pss-jax": pss_jax.__version__,  # which a bare checkout has too
        **{name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")},
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        "device": f"{len(devices)} × {devices[0].device_kind}",
    }


def memory() -> float:
    """Count the bytes that this machine or container has; infinite where the system won't say."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        cap = Path("/sys/fs/cgroup/memory.max")
        allowed = cap.read_text().strip() if cap.exists() else "max"
        return installed if allowed == "max" else min(installed, int(allowed))
    return math.inf
