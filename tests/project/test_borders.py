"""What each part may import, and what users may rely on."""

import ast
import subprocess
import sys

import pytest
from support.files import ROOT

import ssdsl

PACKAGE = ROOT / "ssdsl"


def imported(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


@pytest.mark.parametrize(
    ("folder", "barred"),
    [
        ("runtime", ("lark", "sympy", "pandas", "ssdsl.compiler", "ssdsl.language", "ssdsl.data", "ssdsl.estimate")),
        ("estimate", ("lark", "sympy", "pandas", "ssdsl.compiler", "ssdsl.language", "ssdsl.data")),
        ("language", ("sympy", "pandas", "numba", "ssdsl.compiler", "ssdsl.runtime", "ssdsl.data")),
        ("compiler", ("lark", "pandas", "ssdsl.data", "ssdsl.problem", "ssdsl.results")),
        ("data", ("lark", "sympy", "numba", "ssdsl.compiler", "ssdsl.problem")),
    ],
)
def test_a_part_keeps_to_its_side(folder, barred):
    assert [name for name in imported(folder) if name.startswith(barred)] == []


def test_no_text_is_ever_run_as_code():
    dangerous = {"eval", "exec", "sympify", "parse_expr", "lambdify"}
    for path in PACKAGE.rglob("*.py"):
        calls = [node.func for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)]
        assert not dangerous & {getattr(call, "id", getattr(call, "attr", "")) for call in calls}, path


def test_help_and_syntax_errors_load_no_heavy_library(tmp_path):
    (tmp_path / "bad.ssm").write_text("observe y = level(")
    script = "import sys; from ssdsl.cli import main; print(main(['fit', 'bad.ssm', 'x.csv']), *sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True).stdout.split()
    assert output[0] == "2" and not {"numpy", "sympy", "pandas", "numba"} & set(output)


def test_every_public_name_exists():
    assert all(getattr(ssdsl, name) for name in ssdsl.__all__)
