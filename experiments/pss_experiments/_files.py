"""Write results so that an interruption never leaves half a file."""

import os
import tempfile
from pathlib import Path


def write_whole(path: Path, content: bytes) -> None:
    # A folder of its own lets the draft have the user's usual permissions.
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        with open(Path(folder, path.name), "wb") as draft:
            draft.write(content)
            draft.flush()
            os.fsync(draft.fileno())
        os.replace(draft.name, path)
