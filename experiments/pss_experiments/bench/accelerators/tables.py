"""Compile each case for one platform, and print a table. `compiled` starts this as a process."""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._tables import markdown
from . import cases
from .cases import RUNS, Case
from .reading import Cost, Program

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_978_434_048,
    "cuda_compute_capability": "{ major: 9 }",
    "driver_version": '"13.0.0"',  # without which later releases of XLA make no graphs
}
_MOST_SLOWER = 2  # than `AdaptivePSS`, to compile for the TPU


class Measured(NamedTuple):
    cost: Cost
    host_launches: int
    memory: int  # bytes
    seconds: float  # of CPU time


def main(platform: str, purpose: str, *parts_of_names: str) -> None:
    devices, chosen = _devices(platform), cases.compared()
    chosen = chosen | cases.checked(devices) if purpose == "check" else cases.peers() | chosen
    chosen = {name: case for name, case in chosen.items() if platform == "gpu" or not case.gpu_only}
    for part in parts_of_names:
        if not any(part in name for name in chosen):
            sys.exit(f"no case has {part!r} in its name; there are: {'; '.join(chosen)}")
    chosen = {n: c for n, c in chosen.items() if any(part in n for part in parts_of_names or [""])}
    found = {name: _measured(case, devices) for name, case in chosen.items()}
    print(_table(platform, found))
    if purpose == "check":
        faults = [
            fault for name in chosen for fault in _faults(platform, name, chosen[name], found)
        ]
        print(*faults, sep="\n")
        sys.exit(bool(faults))


def _devices(platform: str) -> Any:
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    card = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "H100"'
        " dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    )
    return topologies.get_topology_desc(
        "h100", "cuda", target_config=target, topology="1x1x4"
    ).devices


def _measured(case: Case, devices: Any) -> Measured:
    mesh = Mesh(devices if case.spread else devices[:1], ("runs",))
    shape = (2,) if case.spread else (RUNS, 2)
    keys = jax.ShapeDtypeStruct(shape, np.uint32, sharding=NamedSharding(mesh, PartitionSpec()))
    began = time.process_time()
    with jax.enable_x64(case.float64), tempfile.TemporaryDirectory() as dump:
        options = {"xla_gpu_autotune_level": 0, "xla_dump_to": dump, **(case.options or {})}
        on_gpu = devices[0].platform == "gpu"
        compiled = jax.jit(case.program).lower(keys).compile(options if on_gpu else None)
        seconds, program = time.process_time() - began, Program(compiled.as_text() or "")
        # The last by name is the one with graphs, which XLA writes only if there are any.
        thunks = sorted(Path(dump).glob("*thunk_sequence*"))
        host_launches = program.host_launches(thunks[-1].read_text()) if on_gpu else 0
    memory = compiled.memory_analysis()
    used = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
    return Measured(program.generation(), host_launches, used, seconds)


def _table(platform: str, found: dict[str, Measured]) -> str:
    def counts(cost: Cost, host_launches: int) -> list[Any]:
        if platform == "tpu":
            return [f"{cost.cycles / RUNS:,.0f}"]
        written = f"{cost.written / RUNS / 1e3:.1f}"
        return [cost.kernels, cost.launches, host_launches, f"{cost.waits:.2g}", written]

    header = ["H100", "kernels", "launches", "by the host", "waits", "kB written, each run"]
    header = ["TPU v5e", "estimated cycles, each run"] if platform == "tpu" else header
    rows = [
        [name, *counts(cost, host_launches), f"{memory / 1e6:,.0f}", f"{seconds:.0f}"]
        for name, (cost, host_launches, memory, seconds) in found.items()
    ]
    return markdown([*header, "MB of memory", "s to compile"], rows)


def _faults(platform: str, name: str, case: Case, found: dict[str, Measured]) -> list[str]:
    cost, host_launches, _, seconds = found[name]
    limits = {
        "launches": (cost.launches, case.launches),
        "launches by the host": (host_launches, case.host_launches),
        "waits": (cost.waits, case.waits),
    }
    if platform == "tpu":
        longest = _MOST_SLOWER * found.get("AdaptivePSS", found[name]).seconds
        limits = {"cycles": (cost.cycles / RUNS, case.cycles), "seconds": (seconds, longest)}
    return [
        f"{name}: {value:.4g} {what}, and the limit is {limit:.4g}"
        for what, (value, limit) in limits.items()
        if value > limit
    ]


if __name__ == "__main__":
    main(*sys.argv[1:])
