from typing import NamedTuple

import pytest

from tests.cli.recorded import write_subject
from torch_erp.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder. Text is split at spaces; paths stay whole."""
    monkeypatch.chdir(tmp_path)

    def call(*parts, ok=True):
        words = [w for part in parts for w in (part.split() if isinstance(part, str) else [part])]
        outcome = Outcome(main(list(map(str, words))), *capsys.readouterr())
        assert (outcome.status == 0) == ok, outcome.err
        return outcome

    return call


@pytest.fixture
def refuse(run):
    """Runs a command that must fail with one line, and gives that line."""

    def call(*parts):
        (line,) = run(*parts, ok=False).err.splitlines()
        assert line.startswith("Error: ")
        assert "Unexpected" not in line
        return line

    return call


@pytest.fixture(scope="session")
def subjects(tmp_path_factory):
    """Two folders, each with two simulated 4-channel oddball runs."""
    folder = tmp_path_factory.mktemp("subjects")
    return [write_subject(folder / name, seed) for seed, name in enumerate(["s1", "s2"])]
