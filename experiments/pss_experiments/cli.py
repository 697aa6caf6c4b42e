"""The `pss-jax` command: its arguments, and one clear line for any mistake."""

import argparse
import contextlib
import difflib
import importlib
import os
import re
import sys
import sysconfig
import textwrap
import traceback
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

BENCHMARKS = (
    "typed",
    "fits",
    "speed",
    "cases",
    "host",
    "cec",
    "scaling",
    "quality",
    "everyday",
    "fitting",
    "policies",
    "cec2017",
    "cec2022",
    "accelerators",
    "device",
    "ablation",
    "cutest",
    "gradients",
    "niching",
    "large",
    "optuna",
)


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, with the nearest known word."""

    words: list[str] = []  # noqa: RUF012 - shared on purpose, so that any parser knows every flag

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        action = super().add_argument(*names, **options)
        self.words.extend(flag for flag in action.option_strings if flag.startswith("--"))
        return action

    def error(self, message: str) -> NoReturn:
        typed = re.search(r"unrecognized arguments: ([^\s=]+)|invalid choice: '(.*?)'", message)
        word = typed and (typed[1] or typed[2])
        if (
            word
            and word not in self.words
            and (near := difflib.get_close_matches(word, self.words))
        ):
            message = f"{message.partition(' (choose')[0]}; did you mean {near[0]!r}?"
        self.exit(2, f"pss-jax: error: {message}\n")


class _Stated(argparse.Action):
    """Keeps the variables of several flags in one list, in the order typed."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        namespace.stated = [*(namespace.stated or ()), (self.option_strings[0], values)]


def _count(text: str) -> int:
    """Read a whole number as people write one: 10000, 1e4, 10_000 or 10,000."""
    plain = re.sub(r"(?<=\d),(?=\d{3}(,|$))", "", text)
    with contextlib.suppress(ValueError):
        return int(plain)
    with contextlib.suppress(ValueError):
        if float(plain).is_integer():
            return int(float(plain))
    raise argparse.ArgumentTypeError(f"needs a whole number, got {text.strip()!r}")


def _parser() -> _Parser:
    parser = _Parser(prog="pss-jax", description="Pareto-like Sequential Sampling in JAX.")
    parser.add_argument("--version", action="version", version=f"pss-jax {version('pss-jax')}")
    commands = parser.add_subparsers(dest="command")

    def command(name: str, summary: str) -> Any:
        parser.words.append(name)
        return commands.add_parser(name, help=summary, description=summary).add_argument

    _minimize_flags(command("minimize", "Solve a problem, and print the best point."))
    _run_flags(command("run", "Repeat one optimisation, and print its statistics."))
    command("list", "Show the catalogue of problems, and the methods.")

    add = command("study", "Run problems × methods × settings × runs, and write a report.")
    add("file", type=Path, help="a TOML study file")
    add("--out", type=Path, required=True, help="the folder for the results")
    _progress_flag(add)

    add = command("reproduce", "Run the paper's experiments.")
    add("names", nargs="*", help="such as section_3_1 or table_2; default: all")
    add("--out", type=Path, default=Path("results/paper"), help="default: results/paper")
    _progress_flag(add)

    add = command("bench", "Measure speed or quality beside peers.")
    add("parts", nargs="*", help=f"of {', '.join(BENCHMARKS)}; default: the first six")
    add("--float32", action="store_true", help="for speed and cases; default: float64")
    add("--quick", action="store_true", help="tiny sizes, to check that it all runs")
    add("--mealpy-python", type=Path, help="the Python of an environment that has mealpy")
    add("--keep", type=Path, help="a folder in which to keep the peers' quality results for reuse")
    add("--summary", type=Path, default=argparse.SUPPRESS, metavar="FILE",
        help="a JSON file for the headline figures")  # fmt: skip
    return parser


def _problem_flags(add: Any) -> None:
    add("problem", help="path/to/file.py:name of a function or Problem, or one of `pss-jax list`")
    add("--dim", type=_count, help="number of variables, up to a million")
    add("--bounds", type=float, nargs=2, action="append", metavar=("LOW", "HIGH"),
        help="for your own function: once for each variable, or for all of --dim")  # fmt: skip
    add("--seed", type=_count, default=0, help="default: 0")
    add("--jit", action=argparse.BooleanOptionalAction,
        help="compile the objective, or always call it; default: compile a jax.jit")  # fmt: skip
    _progress_flag(add)


def _progress_flag(add: Any) -> None:
    add("--progress", action="store_true", default=None, help="show a bar even off a terminal")


def _minimize_flags(add: Any) -> None:
    _problem_flags(add)
    add("--variable", dest="stated", type=str.strip, nargs=3, action=_Stated,
        metavar=("NAME", "LOW", "HIGH"),
        help="instead of --bounds, for a function that takes a dict")  # fmt: skip
    add("--categories", dest="stated", type=str.strip, nargs="+", action=_Stated,
        metavar=("NAME", "CHOICE"),
        help="a named variable that is one of some choices")  # fmt: skip
    words = {"type": str.strip, "nargs": "*", "action": "extend", "metavar": "V"}
    add("--integer", **words,
        help="these variables, by name or counted from 0, or all, are whole numbers")  # fmt: skip
    add("--log", **words, help="search these variables, or all, on a logarithmic scale")
    add("--step", type=str.strip, nargs=2, action="append", metavar=("V", "SIZE"),
        help="keep variable V on a grid that starts at its lower bound")  # fmt: skip
    add("--maximize", action="store_true", help="seek the largest value")
    add("--keep-feasible", action="store_true", help="never evaluate an infeasible point")
    add("--x0", type=str.strip, nargs="+", action="append", metavar="[NAME=]VALUE",
        help="a point to try first: values by name, or in the order written")  # fmt: skip
    add("--method", default="AdaptivePSS", help="default: AdaptivePSS")
    add("--batch", type=_count, help="AdaptivePSS's candidates in a generation, at least 5")
    add("--evaluations", dest="max_evals", type=_count, metavar="N",
        help="the budget; default: 30,000")  # fmt: skip
    add("--max-time", type=float, metavar="SECONDS", help="stop after this long")
    add("--timeout", type=float, metavar="SECONDS", help="give up an evaluation after this long")
    add("--target", type=float, help="stop at a feasible value this good")
    add("--tol", type=float, help="stop once restarts keep ending this near the best value")
    add("--patience", type=_count, help="stop after this many generations without an improvement")
    add("--workers", type=_count, help="processes that evaluate side by side; -1 for every core")
    add("--checkpoint", type=Path, metavar="FILE", help="keep the search here, and resume from it")
    add("--record", type=Path, metavar="FILE", help="write every evaluation to this CSV file")
    add("--json", dest="as_json", action="store_true", help="print JSON")


def _run_flags(add: Any) -> None:
    _problem_flags(add)
    add("--runs", type=_count, default=30, help="default: 30")
    add("--method", help="default: as for pss_run, or PSS if one of its settings is given")
    add("--iterations", type=_count, help="generations after the first; default: 500")
    add("--population", type=_count, help="default: 30")
    add("--evaluations", type=_count, help="the budget of one run, instead of --iterations")
    add("--alpha", type=float, help="default: 0.95")
    add("--sampler", help="mc, lhs or sobol")
    add("--shifted", action="store_true", help="move a standard function's optimum")
    add("--float32", action="store_true", help="run JAX code in float32; default: float64")
    add("--json", action="store_true", help="print JSON, with every run's value")


def main(argv: Sequence[str] | None = None) -> int:
    # A leading space stops argparse from taking -1e3 for a flag.
    words = [re.sub(r"^(?=-(\.?\d|inf))", " ", w) for w in (sys.argv[1:] if argv is None else argv)]
    parser = _parser()
    arguments = vars(parser.parse_args(words))
    if arguments["command"] is None:
        parser.print_help()
        return 0
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a narrow code page must not lose a result
    try:
        commands = importlib.import_module("._commands", __package__)  # `--help` needs no JAX
        commands.execute(**arguments)
    except KeyboardInterrupt as error:
        print(f"pss-jax: interrupted{_notes(error)}", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        one_pair = len(arguments.get("bounds") or ()) == 1 and arguments["dim"] is None
        if one_pair and isinstance(error, IndexError | ValueError) and _users_line(error):
            error.add_note("One --bounds means one variable; for more, add --dim")
        print(f"pss-jax: error: {_one_line(error)}{_notes(error)}", file=sys.stderr)
        return 1
    return 0


def _notes(error: BaseException) -> str:
    """Give what was added to an error on its way here, such as the point that caused it."""
    return "".join(f". {textwrap.shorten(note, 500)}" for note in getattr(error, "__notes__", ()))


def _one_line(error: Exception) -> str:
    """Word an error, and if it arose in the user's own file, say where."""
    message, line = str(error).strip().partition("\n")[0], _users_line(error)
    is_expected = isinstance(error, ValueError | TypeError | OSError | ImportError) and message
    return message if is_expected and not line else f"{line}{type(error).__name__}: {message}"


def _users_line(error: Exception) -> str:
    libraries = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<")
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        module, file = frame.f_globals.get("__name__", ""), frame.f_code.co_filename
        if not module.startswith("pss_") and not file.startswith(libraries):
            return f"{file}, line {line}: "
    return ""
