"""Check the answers of the device that JAX finds, and then time it."""

import time
from collections.abc import Iterator

import jax
from tqdm import tqdm

from ..._tables import markdown
from ..timing import Settings
from .answers import checks
from .rows import Row
from .times import CPU_SIZES, FULL_SIZES, QUICK_SIZES, Timer

_LAST_START = 7 * 60  # seconds, so that the whole takes under eight minutes


def device(settings: Settings) -> Iterator[str]:
    on_cpu = jax.default_backend() == "cpu"
    sizes = QUICK_SIZES if settings.quick else CPU_SIZES if on_cpu else FULL_SIZES
    parts = checks(settings.quick) | Timer(sizes).parts()
    rows, began = {}, time.monotonic()
    for name, part in tqdm(parts.items(), unit="row", disable=None, leave=False):
        if time.monotonic() - began > _LAST_START:
            rows[name] = Row("left out, for lack of time")
            continue
        try:
            with jax.enable_x64(False):
                rows[name] = part()
        except Exception as error:  # the other rows may still tell what is wrong
            rows[name] = Row(f"{type(error).__name__}: {error}".splitlines()[0][:200], right=False)
    yield "Times are in float32." + " A CPU gets small sizes, and is its own reference." * on_cpu
    header = "", "cold", "warm", "for an evaluation", "of the bandwidth", "found"
    yield markdown(header, [[name, *row.cells()] for name, row in rows.items()])
    if failed := [name for name, row in rows.items() if not row.right]:
        raise RuntimeError(f"these rows failed: {'; '.join(failed)}")
