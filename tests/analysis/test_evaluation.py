import numpy as np
import pytest
import statsmodels.api as sm
from support.files import DATA, frame

import ssdsl


@pytest.fixture(scope="module")
def regression():
    model = ssdsl.parse("input income\ncoef a, b\nparam k = 2\nobserve consumption = a + b*income + noise()")
    return model.fit(DATA / "us_quarterly.csv")


def test_a_name_alone_is_what_the_fit_reports(regression):
    for name in ("a", "noise.var"):
        found = regression.evaluate(name)
        assert (found.value, found.se) == pytest.approx((regression.params[name], regression.std_errors[name]))
    assert regression.evaluate("k^3").value == 8 and np.isnan(regression.evaluate("k^3").se)


def test_expressions_of_coefs_agree_with_least_squares(regression):
    table = frame("us_quarterly", "Q")
    theirs = sm.OLS(table.consumption, sm.add_constant(table.income)).fit()
    a, b = theirs.params
    slopes = np.array([1 / (1 - b), a / (1 - b) ** 2])
    found, error = regression.evaluate("a/(1 - b)"), np.sqrt(slopes @ theirs.cov_params() @ slopes)
    assert (found.value, found.se) == pytest.approx((a / (1 - b), error), rel=1e-6)
    assert found.interval(0.9) == pytest.approx((found.value - 1.644854 * error, found.value + 1.644854 * error))
    line = regression.evaluate("a + b*income")
    np.testing.assert_allclose(line.value.iloc[:, 0], theirs.fittedvalues)
    np.testing.assert_allclose(line.se.iloc[:, 0], theirs.get_prediction().se_mean, rtol=1e-6)


def test_a_param_in_a_series_expression_brings_its_own_error(regression):
    found, income = regression.evaluate("noise.var*income"), frame("us_quarterly", "Q").income
    np.testing.assert_allclose(found.se.iloc[:, 0], regression.std_errors["noise.var"] * income, rtol=1e-6)


def test_a_growth_rate_has_the_error_of_the_dense_posterior():
    flow = np.log(frame("nile", "Y").flow.to_numpy())
    model = ssdsl.parse("log(z) = level(var = 0.002)\nobserve log(flow) = log(z) + noise(var = 0.02)")
    found = model.fit(DATA / "nile.csv").evaluate("100*diff(log(z))")
    difference = np.diff(np.eye(100), axis=0)
    covariance = np.linalg.inv(np.eye(100) / 0.02 + difference.T @ difference / 0.002)
    np.testing.assert_allclose(found.value.iloc[1:, 0], 100 * difference @ covariance @ flow / 0.02, atol=1e-8)
    np.testing.assert_allclose(found.se.iloc[1:, 0], 100 * np.sqrt(np.diag(difference @ covariance @ difference.T)))


def test_a_seasonally_adjusted_series_has_an_interval_transformed_back():
    fit = ssdsl.parse("observe log(gas) = trend() + seasonal(4) + noise()").fit(DATA / "uk_gas.csv")
    found, gas = fit.evaluate("exp(log(gas) - seasonal)"), frame("uk_gas", "Q").gas
    np.testing.assert_allclose(found.value.iloc[:, 0], gas / np.exp(fit.smoothed.value.seasonal))
    np.testing.assert_allclose(found.interval().lower.iloc[:, 0], gas / np.exp(fit.smoothed.interval().upper.seasonal))
    assert np.isnan(fit.evaluate("sqrt(trend.var + seasonal.var)").se)  # trend.var is on its bound


def test_a_free_index_gives_every_member():
    model = ssdsl.parse("index i = front, rear\nvariance q[i]\nobserve injured[i] = level(var = q[i]) + noise()")
    fit = model.fit(DATA / "seatbelts.csv", fix={"noise.var[rear]": 2000})
    found = fit.evaluate("sqrt(q[i])")
    assert found.value.to_dict() == pytest.approx({m: fit.params[f"q[{m}]"] ** 0.5 for m in ("front", "rear")})
    assert found.se["rear"] == pytest.approx(fit.std_errors["q[rear]"] / 2 / found.value["rear"])
    np.testing.assert_allclose(fit.evaluate("2*level[i]").value["rear"], 2 * fit.smoothed.value["level[rear]"])
    assert fit.evaluate("sum(q[i] for i)").value == pytest.approx((found.value**2).sum())


def test_a_column_of_totals_is_no_series():
    fit = ssdsl.parse("frequency quarterly\nobserve annual_gdp = mean(level())").fit(DATA / "us_annual.csv")
    with pytest.raises(ssdsl.ModelError, match="no series of the model"):
        fit.evaluate("annual_gdp")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("incme", "did you mean 'income'"),
        ("", "missing"),
        ("level()", "cannot be called"),
        ("a +", "a \\+"),
        (2, "text"),
    ],
)
def test_mistakes(regression, text, message):
    with pytest.raises(ssdsl.UserError, match=message):
        regression.evaluate(text)
