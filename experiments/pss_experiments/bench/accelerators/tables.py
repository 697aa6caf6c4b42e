"""Compile each case for one platform, and print a table. `compiled` starts this as a process."""

import sys
import time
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
}
_MOST_SLOWER = 2  # than `AdaptivePSS`, to compile for the TPU


class Measured(NamedTuple):
    cost: Cost
    memory: int  # bytes
    seconds: float  # of CPU time


def main(platform: str, purpose: str) -> None:
    devices, chosen = _devices(platform), cases.compared()
    if purpose == "quick":
        chosen = dict([*chosen.items()][:1])
    else:
        chosen = chosen | cases.checked(devices) if purpose == "check" else cases.peers() | chosen
    chosen = {name: case for name, case in chosen.items() if platform == "gpu" or not case.float64}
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
    options: Any = {"xla_gpu_autotune_level": 0} if devices[0].platform == "gpu" else None
    began = time.process_time()
    with jax.enable_x64(case.float64):
        compiled = jax.jit(case.program).lower(keys).compile(options)
    seconds, memory = time.process_time() - began, compiled.memory_analysis()
    used = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
    return Measured(Program(compiled.as_text() or "").generation(), used, seconds)


def _table(platform: str, found: dict[str, Measured]) -> str:
    def counts(cost: Cost) -> list[str]:
        if platform == "tpu":
            return [f"{cost.cycles / RUNS:,.0f}"]
        written = f"{cost.written / RUNS / 1e3:.1f}"
        return [str(cost.kernels), str(cost.launches), f"{cost.waits:.2g}", written]

    header = ["H100", "kernels", "launches", "waits", "kB written, each run"]
    header = ["TPU v5e", "estimated cycles, each run"] if platform == "tpu" else header
    rows = [
        [name, *counts(cost), f"{memory / 1e6:,.0f}", f"{seconds:.0f}"]
        for name, (cost, memory, seconds) in found.items()
    ]
    return markdown([*header, "MB of memory", "s to compile"], rows)


def _faults(platform: str, name: str, case: Case, found: dict[str, Measured]) -> list[str]:
    cost, _, seconds = found[name]
    limits = {"kernels": (cost.kernels, case.kernels), "waits": (cost.waits, case.waits)}
    if platform == "tpu":
        longest = _MOST_SLOWER * found["AdaptivePSS"].seconds
        limits = {"cycles": (cost.cycles / RUNS, case.cycles), "seconds": (seconds, longest)}
    return [
        f"{name}: {value:.4g} {what}, and the limit is {limit:.4g}"
        for what, (value, limit) in limits.items()
        if value > limit
    ]


if __name__ == "__main__":
    main(*sys.argv[1:])
