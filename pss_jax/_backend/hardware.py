"""How many cores and how much memory there are, and how to reach every device."""

import contextlib
import functools
import math
import os
import pathlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Sharding


@contextlib.contextmanager
def in_float64_on_cpu() -> Iterator[None]:
    """Take a search's own small steps here, and leave an accelerator to the objective."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = None
    with jax.enable_x64(True), jax.default_device(device):
        yield


def default_devices() -> list[Any]:
    """Give the devices that `jax.default_device` names, or else those of all hosts."""
    named = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [named] if isinstance(named, jax.Device) else jax.devices(named)


def local(devices: Iterable[Any]) -> Any:
    """Give the first device that is this host's."""
    return next(d for d in devices if d.process_index == d.client.process_index())


def device_for(leaves: Iterable[Any]) -> Any:
    """Give the device on which JAX would run a program with these arguments."""
    for leaf in leaves:
        if isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return local(leaf.devices())
    return local(default_devices())


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def host_memory() -> float:
    """Find the memory of the machine, or of the container if that is less."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def address_space() -> float:
    """Find how much more this process may map under `ulimit -v`."""
    try:
        import resource
    except ImportError:  # Windows
        return math.inf
    limit, used = resource.getrlimit(resource.RLIMIT_AS)[0], 0
    if limit == resource.RLIM_INFINITY:
        return math.inf
    with contextlib.suppress(OSError):
        used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return max(limit - used, 0)


def device_memory(device: Any) -> float:
    """Find the memory that JAX may use on a device, free or not."""
    if device.platform == "cpu":
        return host_memory()
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # a device that is only compiled for
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    return math.inf


def require_bytes(needs: dict[str, float], runs: int = 1, device: Any = None) -> None:
    """Refuse what the device, or else the host, cannot hold.

    `needs` holds bytes, under the advice that would lower them.
    """
    limits = {"this machine": host_memory(), "this process's address space": address_space()}
    if device is not None and device.platform != "cpu":
        limits = {str(device): device_memory(device)}
    needed, place = sum(needs.values()), min(limits, key=limits.__getitem__)
    if needed > limits[place]:
        advice = max(needs, key=needs.__getitem__)
        fewer = ", or ask for fewer runs" if runs > 1 and "runs" not in advice else ""
        raise ValueError(
            f"{runs:,} run{'s' * (runs > 1)} would need {needed / 1e9:,.1f} GB of memory, and"
            f" {place} has {limits[place] / 1e9:,.1f} GB: {advice}{fewer}"
        )


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def spread(leaf: Any, sharding: Sharding) -> Array:
    """Put a value on several devices. Only one in the host's memory can go to other hosts."""
    if is_key(leaf):
        words = spread(jax.random.key_data(leaf), sharding)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    is_python = type(leaf) in (bool, int, float)  # which keeps its weak type
    return jax.device_put(leaf if is_python else np.asarray(leaf, jax.typeof(leaf).dtype), sharding)
