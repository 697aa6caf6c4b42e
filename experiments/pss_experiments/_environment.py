"""What a result was measured with."""

import platform
from importlib.metadata import version

import jax

from pss_jax._drivers.sweep import cores


def describe() -> dict[str, str]:
    devices = jax.devices()
    return {
        **{name: version(name) for name in ("pss-jax", "jax", "jaxlib", "numpy", "scipy")},
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}, {cores()} cores",
        "device": f"{len(devices)} × {devices[0].device_kind}",
    }
