"""Every example runs the command that stands in its opening comment."""

import re
import shlex

import pytest
from support.files import ROOT

from ssdsl.cli import main

EXAMPLES = sorted((ROOT / "examples").rglob("*.ssm"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_an_example_fits(path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    command = shlex.split(re.search(r"^# ssdsl (fit .*)$", path.read_text(), re.MULTILINE)[1])
    assert ROOT / command[1] == path
    assert main(command) == 0
    assert "log likelihood" in capsys.readouterr().out


def test_examples_and_components_are_in_canonical_form():
    assert main(["fmt", "--check", *map(str, EXAMPLES), str(ROOT / "grammar" / "components.ssm")]) == 0


def test_every_data_file_and_folder_of_examples_is_credited():
    index = (ROOT / "examples" / "README.md").read_text()
    names = [path.name for path in (ROOT / "examples" / "data").iterdir()] + [path.parent.name for path in EXAMPLES]
    assert [name for name in names if name not in index] == []
