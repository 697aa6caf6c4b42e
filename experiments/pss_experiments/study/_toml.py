"""Parse TOML, refusing at once what would keep the parser busy for minutes."""

import itertools
import re
import tomllib
from typing import Any

_DEEPEST = 16
# A string may lack its end here, so that no part of the text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r"""
      "{3} (?: \\.? | [^\\] )*? (?: "{3,5} | \Z )
    | '{3} .*? (?: '{3,5} | \Z )
    | " (?: \\. | [^"\\\n] )* "?
    | ' [^'\n]* '?
    | \# [^\n]*
    """,
    re.VERBOSE | re.DOTALL,
)


def parse(text: str) -> dict[str, Any]:
    if text.lstrip().startswith(("```", "~~~")):
        raise ValueError("it is inside a Markdown fence; remove the first and the last line")
    if _depth(text) > _DEEPEST:
        raise ValueError(f"lists, tables and dotted keys are limited to {_DEEPEST} levels")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        culprits = {"“”‘’": "curly quotes with plain ones", "\u00a0": "no-break spaces with spaces"}
        hints = [f"; replace {fix}" for marks, fix in culprits.items() if set(marks) & set(text)]
        raise ValueError(f"not valid TOML: {error}{''.join(hints)}") from None


def _depth(text: str) -> int:
    """Find the most brackets that are open at once, or the most parts of one dotted key."""
    bare = _STRING_OR_COMMENT.sub("", text)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    keys = re.split(r"[][{}=,\n]", bare)
    return max(0, *itertools.accumulate(steps), *(key.count(".") + 1 for key in keys))
