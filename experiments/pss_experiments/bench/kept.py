"""Keep the peers' runs, which take far longer than ours and never change."""

import json
from collections.abc import Callable
from pathlib import Path

from pss_jax.extend import replacing


def kept(folder: Path | None, name: str, run: Callable[[], list[float]]) -> list[float]:
    """Give the errors that `run` gives, from the folder if they are there."""
    if folder is None:
        return run()
    path = folder / f"{name}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        text = json.dumps({"format_version": 1, "errors": run()})
        with replacing(path) as file:
            file.write(text.encode())
    return json.loads(path.read_text())["errors"]
