"""Compile for a GPU and a TPU that are not there, and count what the compilers make."""

import importlib.util
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from ..timing import Settings

COMPILERS = {"gpu": "jax_cuda13_plugin", "tpu": "libtpu"}
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    # Without these, libtpu looks for a cloud host.
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_LOG_DIR": "disabled",
}


def accelerators(settings: Settings) -> Iterator[str]:
    for platform in COMPILERS:
        purpose = ["check", "PSS, n"] if settings.quick else ["compare"]
        yield missing(platform) or compiled(platform, *purpose, check=True).stdout.rstrip()


def missing(platform: str) -> str | None:
    """Say so if a platform's compiler is not installed."""
    if importlib.util.find_spec(module := COMPILERS[platform]) is not None:
        return None
    advice = "`make accelerators` puts it in .venv-accelerators, where it is to be had"
    return f"Skipped: the {platform.upper()}, since {module} is not installed; {advice}."


def compiled(platform: str, *words: str, check: bool = False) -> subprocess.CompletedProcess[str]:
    """Compile in a process of its own, since a compiler reads its settings when it is loaded."""
    tools = [str(folder) for place in sys.path for folder in Path(place).glob("nvidia/*/bin")]
    environment = (
        os.environ | _ENVIRONMENT | {"PATH": os.pathsep.join([*tools, *os.get_exec_path()])}
    )
    command = [*_without_network(), sys.executable, "-m", f"{__name__}.tables", platform, *words]
    return subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=check)


def _without_network() -> list[str]:
    """Give a prefix that cuts a command off, where the system allows it."""
    for prefix in (["unshare", "-n"], ["unshare", "-rn"]) if shutil.which("unshare") else ():
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    return []
