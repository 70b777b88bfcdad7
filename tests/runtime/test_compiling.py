"""The cache of compiled kernels, in fresh processes."""

import os
import subprocess
import sys

from ssdsl.runtime.compiling import NOTICE

INNER = "from ssdsl.runtime.compiling import kernel\n\n@kernel\ndef inner():\n    return {}\n"
OUTER = """from ssdsl.runtime.compiling import kernel
from inner import inner

@kernel
def outer():
    return inner() + 1

print(outer())
"""


def run(folder, **settings):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | settings
    done = subprocess.run(
        [sys.executable, "-B", "outer.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    return done.stdout.strip(), done.stderr.strip()


def test_only_compiling_is_announced_and_a_change_in_another_file_is_seen(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(1))
    assert run(tmp_path) == ("2", NOTICE)
    assert run(tmp_path) == ("2", "")
    (tmp_path / "inner.py").write_text(INNER.format(10))
    assert run(tmp_path) == ("11", NOTICE)


def test_kernels_run_where_nothing_can_be_written(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(1))
    blocked = tmp_path / "__pycache__"
    blocked.write_text("a file, so that no directory can be made here, not even by the superuser")
    assert run(tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == ("2", NOTICE)
