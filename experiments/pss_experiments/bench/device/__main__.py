"""`make device`, which needs neither the command's dependencies nor an install."""

import argparse

from .. import bench
from . import __doc__ as summary

parser = argparse.ArgumentParser(description=summary)
parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it all runs")
try:
    bench(["device"], parser.parse_args().quick, None, None)
except RuntimeError as error:
    parser.exit(1, f"{error}\n")
