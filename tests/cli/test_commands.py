import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support.files import DATA, ROOT

import ssdsl
from ssdsl.cli import main

NILE = [str(ROOT / "examples/structural/nile.ssm"), str(DATA / "nile.csv")]


def test_out_writes_what_python_computes(tmp_path, capsys):
    assert main(["fit", *NILE, "--fix", "noise.var=15099", "--forecast", "3", "--out", str(tmp_path / "new")]) == 0
    fit = ssdsl.load(NILE[0]).fit(NILE[1], fix={"noise.var": 15099})
    assert "Forecast" in capsys.readouterr().out
    for name, estimates in {"smoothed": fit.smoothed, "filtered": fit.filtered, "forecast": fit.forecast(3)}.items():
        written = pd.read_csv(tmp_path / "new" / f"{name}.csv", dtype={"date": str})
        pd.testing.assert_frame_equal(written, estimates.to_frame().astype({"date": str}), check_dtype=False)
    params = pd.read_csv(tmp_path / "new" / "params.csv", index_col="name")
    assert (
        params["estimate"].to_dict() == pytest.approx(fit.params.to_dict()) and params["note"]["noise.var"] == "given"
    )
    assert ssdsl.load_fit(tmp_path / "new" / "fit.json").loglik == fit.loglik
    assert "<svg" in (tmp_path / "new" / "report.html").read_text()


def test_json_is_all_of_standard_output(capsys):
    assert main(["fit", *NILE, "--json", "--likelihood", "diffuse", "--forecast", "1"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["loglik"] == pytest.approx(-632.5456, abs=1e-4) and result["converged"] is True
    assert result["forecast"][0]["date"] == "1971" and result["data"][0]["figures"] == 100


def test_future_inputs_come_from_a_file_with_options_of_its_own(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ssm").write_text("input x\nobserve y = 2*x + level(var = 1)")
    (tmp_path / "past.csv").write_text("year,x,y\n2001,1,5\n2002,2,8\n")
    (tmp_path / "next.csv").write_text("year;x\n2003;1,500\n")
    flags = ["--forecast", "1", "--future", "next.csv", "--decimal", "next.csv=,", "--json"]
    assert main(["fit", "m.ssm", "past.csv", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["forecast"][0]["value"] == pytest.approx(7)


def test_a_fit_that_does_not_converge_is_written_and_marked(tmp_path, capsys):
    (tmp_path / "line.ssm").write_text("observe y = trend() + noise()")
    pd.DataFrame({"y": np.arange(20.0)}).to_csv(tmp_path / "line.csv", index=False)
    assert main(["fit", str(tmp_path / "line.ssm"), str(tmp_path / "line.csv"), "--out", str(tmp_path / "out")]) == 3
    printed = capsys.readouterr()
    assert "DID NOT CONVERGE" in printed.out and "warning: the fit did not converge" in printed.err
    assert not pd.read_csv(tmp_path / "out" / "smoothed.csv")["converged"].any()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "missing.ssm", NILE[1]], "no file missing.ssm"),
        (["fit", NILE[0], "missing.csv"], "missing.csv"),
        (["fit", NILE[1], NILE[0]], "is a table"),
        (["fit", *NILE, "--fix", "level.var"], "NAME=VALUE"),
        (["fit", *NILE, "--fix", "level.var=nan"], "finite"),
        (["fit", *NILE, "--likelihood", "profil"], "did you mean 'profile'"),
        (["fit", *NILE, "--out", NILE[1]], "it is a file"),
        (["check", NILE[0], str(DATA / "airline.csv")], "no column 'flow'"),
        (["check", NILE[0], "--fix", "x=1"], "no parameter or coef 'x'"),
    ],
)
def test_a_mistake_exits_with_2_and_a_message(arguments, words, capsys):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert words in printed.err and printed.out == ""


def test_check_counts_what_it_finds(capsys):
    assert main(["check", NILE[0]]) == main(["check", *NILE]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].endswith("1 state, 2 parameters") and lines[1].endswith(
        "100 observations, 2 parameters, 1871 to 1970"
    )


def test_no_output_replaces_an_input(tmp_path, capsys):
    (tmp_path / "smoothed.csv").write_bytes((DATA / "nile.csv").read_bytes())
    assert main(["fit", NILE[0], str(tmp_path / "smoothed.csv"), "--out", str(tmp_path)]) == 2
    assert "it is the input" in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["smoothed.csv"] and "flow" in (tmp_path / "smoothed.csv").read_text()[:10]


def test_names_from_the_data_stay_text(tmp_path, capsys):
    (tmp_path / "m.ssm").write_text("index unit\nobserve y[unit] = level(var = 1) + noise()")
    members = ["=1+1", "<script>alert(1)</script>", "../up", "$x^$\x1b[2J"]
    table = pd.DataFrame({"unit": np.repeat(members, 8), "year": np.tile(np.arange(2001, 2009), 4)})
    table.assign(y=np.random.default_rng(1).normal(size=32)).to_csv(tmp_path / "d.csv", index=False)
    assert main(["fit", str(tmp_path / "m.ssm"), str(tmp_path / "d.csv"), "--out", str(tmp_path / "out")]) == 0
    assert "\x1b" not in capsys.readouterr().out and sorted(os.listdir(tmp_path)) == ["d.csv", "m.ssm", "out"]
    assert "<script" not in (tmp_path / "out" / "report.html").read_text()
    assert not pd.read_csv(tmp_path / "out" / "smoothed.csv")["series"].str.startswith("=").any()


def test_ctrl_c_ends_with_one_line(monkeypatch, capsys):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(ssdsl.Model, "fit", interrupt)
    assert main(["fit", *NILE]) == 130
    assert capsys.readouterr().err == "ssdsl: interrupted\n"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_ends_with_one_line():
    with open("/dev/full", "w") as full:
        run = subprocess.run([sys.executable, "-m", "ssdsl", "check", NILE[0]], stdout=full, stderr=subprocess.PIPE)
    assert run.returncode == 2 and run.stderr.decode().splitlines() == [
        "ssdsl: cannot write the results: No space left on device"
    ]
