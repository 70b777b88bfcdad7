"""The commands and examples for choosing a model, and the size of the tests."""

import json
import runpy

import numpy as np
import pytest
from scipy import stats
from support.files import DATA, ROOT, frame

import ssdsl
from ssdsl.cli import main

EXAMPLES = ROOT / "examples" / "testing"
ADL, CHOW_LIN = EXAMPLES / "adl.ssm", EXAMPLES / "chow_lin.ssm"
US = [DATA / "us_annual.csv", DATA / "us_quarterly.csv"]


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        out, error = capsys.readouterr()
        return json.loads(out) if "--json" in arguments else out + error

    return run


@pytest.fixture(scope="module")
def adl():
    return ssdsl.load(ADL).fit(*US)


def test_compare_command(run, adl):
    rows = run("compare", CHOW_LIN, ADL, "--data", *US, "--json")["models"]
    assert [(row["model"], row["rank"]) for row in rows] == [("adl", 1), ("chow_lin", 2)]
    assert rows[0]["loglik"] == pytest.approx(adl.loglik)
    text = run("compare", ADL, "absent.ssm", "--data", *US, status=2)
    assert f"{adl.loglik:.3f}" in text and "absent: failed: there is no file" in text


def test_test_command(run, adl):
    rows = run("test", ADL, *US, "--restrict", "b1 = -phi*b0", "--json")["tests"]
    np.testing.assert_allclose([row["statistic"] for row in rows], adl.test("b1 = -phi*b0").statistic)
    assert run("test", ADL, *US, "--restrict", "phi = 0").count("on the boundary") == 1
    assert "not part of the model" in run("test", ADL, *US, "--restrict", "rho = 0", status=2)


def test_evaluate_command(run, adl):
    rows = run("evaluate", ADL, *US, "--expression", "b0 + b1", "--expression", "y", "--json")["estimates"]
    assert rows[0]["se"] == pytest.approx(adl.evaluate("b0 + b1").se)
    assert (rows[1]["date"], rows[1]["value"]) == ("1959Q1", pytest.approx(adl.smoothed.value.y.iloc[0]))
    text = run("evaluate", EXAMPLES / "homogeneity.ssm", DATA / "seatbelts.csv", "--expression", "exp(law[i]) - 1")
    assert "front" in text and "-0.2796" in text


def test_profile_command(run, adl, tmp_path):
    found = run("profile", ADL, *US, "--param", "phi", "--values", 0.5, 1, "--out", tmp_path / "phi.png", "--json")
    assert found["estimate"] == pytest.approx(adl.params.phi) and found["table"][1]["loglik"] is None
    assert found["region"][0][0] < adl.params.phi < found["region"][0][1]
    assert (tmp_path / "phi.png").read_bytes().startswith(b"\x89PNG")
    assert "95% region" in run("profile", ADL, *US, "--param", "b0", "--values", 1)
    assert ".png" in run("profile", ADL, *US, "--param", "phi", "--out", tmp_path / "phi.txt", status=2)


def test_the_common_factor_restriction_gives_chow_lin():
    found = runpy.run_path(str(EXAMPLES / "common_factor.py"))
    loglik = found["table"].loglik
    assert found["tests"].statistic["likelihood ratio"] == pytest.approx(2 * (loglik["adl"] - loglik["chow_lin"]), 1e-5)


def test_homogeneity_is_the_model_with_proportional_matrices():
    found = runpy.run_path(str(EXAMPLES / "homogeneity.py"))
    text = found["fit"].model.to_text().replace("Q, S over i", "S over i\nvariance q").replace("var = Q", "var = q*S")
    ratio = 2 * (found["fit"].loglik - ssdsl.parse(text).fit(DATA / "seatbelts.csv").loglik)
    assert found["tests"].df.tolist() == [2, 2, 2]
    assert found["tests"].statistic["likelihood ratio"] == pytest.approx(ratio, abs=1e-3)


def test_translog_elasticities_follow_their_formulas():
    found = runpy.run_path(str(EXAMPLES / "translog.py"))
    fit, shares = found["fit"], frame("us_manufacturing_costs", "Y")
    both, name = shares.share_capital * shares.share_energy, "a[capital,energy]"
    np.testing.assert_allclose(found["substitution"].value["capital,energy"], fit.params[name] / both + 1)
    np.testing.assert_allclose(found["substitution"].se["capital,energy"], fit.std_errors[name] / both, rtol=1e-6)
    own = fit.params["a[labor,labor]"] / shares.share_labor + shares.share_labor - 1
    np.testing.assert_allclose(found["demand"].value["labor,labor"], own)
    assert found["tests"].df.tolist() == [3, 3, 3]


@pytest.mark.parametrize(("experiment", "replications"), [("common_factor", 40), ("diagnostics", 100)])
def test_true_hypotheses_are_rejected_at_about_the_nominal_rate(experiment, replications):
    size = runpy.run_path(str(EXAMPLES / "size.py"))
    found = size["p_values"](size[experiment], replications).drop(columns="any outlier", errors="ignore")
    assert found.notna().all(axis=None)
    for level in (0.05, 0.5):
        fewest, most = stats.binom(replications, level).interval(0.999)
        assert (found < level).sum().between(fewest, most).all()
