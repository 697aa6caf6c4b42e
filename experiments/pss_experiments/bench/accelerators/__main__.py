"""`make accelerators`: fail if a program does not compile, or passes its limits.

The arguments choose platforms, and cases by a part of their names: `gpu AdaptivePSS fit`.
"""

import sys

from . import COMPILERS, compiled, missing

platforms = [word for word in sys.argv[1:] if word in COMPILERS] or list(COMPILERS)
parts_of_names = [word for word in sys.argv[1:] if word not in COMPILERS]
passed = []
for platform in platforms:
    if reason := missing(platform):
        print(reason)
        continue
    outcome = compiled(platform, "check", *parts_of_names)
    print(outcome.stdout, flush=True)
    passed.append(outcome.returncode == 0)
sys.exit(not (passed and all(passed)))
