"""Read a text file however it was saved."""

import json
from pathlib import Path


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and make every line end in a newline alone."""
    raw = path.read_bytes()
    encoding = json.detect_encoding(raw).removesuffix("-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not {encoding} text; save it as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
