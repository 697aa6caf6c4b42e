"""MkDocs hooks that add the pages from outside docs/: the README, the notebooks and the API."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

from pss_jax.extend import Method

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def exported(*modules):
    return [f"{m}.{name}" for m in modules for name in importlib.import_module(m).__all__]


def is_method(name):
    found = pkgutil.resolve_name(name)
    return inspect.isclass(found) and issubclass(found, Method)


FIRST = [f"pss_jax.{name}" for name in ("minimize", "curve_fit", "Problem", "pss_run", "sweep")]
API = {
    "Solving": sorted(
        (name for name in exported("pss_jax") if not is_method(name)),
        key=lambda name: FIRST.index(name) if name in FIRST else len(FIRST),
    ),
    "Methods": [name for name in exported("pss_jax") if is_method(name)],
    "Extending": exported("pss_jax.extend", "pss_jax.theory"),
    "Adapters": exported(*(f"pss_jax.adapters.{name}" for name in ("optuna", "evosax", "scipy"))),
    "Functions": exported("pss_functions"),
    "Experiments": exported(
        *(f"pss_experiments.{name}" for name in ("study", "paper", "plots", "stats", "baselines"))
    ),
}


def on_config(config):
    """Fill in the entries of the navigation that name a folder."""
    folders = {
        "notebooks/": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS],
        "api/": [f"api/{title.lower()}.md" for title in API],
    }

    def filled(entry):
        if isinstance(entry, list):
            return [*map(filled, entry)]
        if isinstance(entry, dict):
            return {title: filled(value) for title, value in entry.items()}
        return folders.get(entry, entry)

    config.nav = filled(config.nav)


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8"),
        "contributing.md": (ROOT / "CONTRIBUTING.md").read_text("utf-8"),
        "changelog.md": (ROOT / "CHANGELOG.md").read_text("utf-8"),
        "CITATION.cff": (ROOT / "CITATION.cff").read_bytes(),
    }
    for path in NOTEBOOKS:
        text, resources = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = f"{text}\n\nThis page is `notebooks/{path.name}`."
        pages |= {f"notebooks/{name}": image for name, image in resources["outputs"].items()}
    for title, names in API.items():
        pages[f"api/{title.lower()}.md"] = "\n\n".join([f"# {title}", *map(api_entry, names)])
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def api_entry(name):
    heading = re.sub(r"^(pss_jax\.adapters|pss_jax|pss_experiments)\.", "", name)
    options = [f"heading: {heading}", f"toc_label: {heading}"]
    # The hooks are described once, for `Method`, and the statuses in their class's docstring.
    if name.endswith(".Status") or (is_method(name) and not name.endswith(".Method")):
        options.append("members: false")
    return "\n        ".join([f"::: {name}\n    options:", *options])


def on_page_markdown(markdown, page, **_):
    """Links are written to work in the repository. Point them at the same pages of the site."""
    up = "../" * page.file.src_uri.count("/")
    for pattern, target in {
        r"docs/": "",
        r"README\.md": "index.md",
        r"CONTRIBUTING\.md": "contributing.md",
        r"CHANGELOG\.md": "changelog.md",
        r"notebooks/(\w+)\.ipynb": r"notebooks/\1.md",
        r"notebooks(?=\))": f"notebooks/{NOTEBOOKS[0].stem}.md",
    }.items():
        markdown = re.sub(rf"\]\((?:\.\./)?{pattern}", f"]({up}{target}", markdown)
    return markdown
