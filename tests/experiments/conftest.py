import contextlib

import pytest

from pss_experiments import _commands
from pss_experiments.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in this process, and give its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_commands, "_compilation_cache", contextlib.nullcontext)

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
