"""`make accelerators`: fail if a program does not compile, or passes its limits."""

import sys

from . import compiled

failed = False
for platform in sys.argv[1:] or ["gpu", "tpu"]:
    outcome = compiled(platform, "check")
    print(outcome.stdout, flush=True)
    failed |= outcome.returncode != 0
sys.exit(failed)
