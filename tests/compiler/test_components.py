"""The standard components against statsmodels, at given parameters."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from support.files import frame

import ssdsl

GAS = np.log(frame("uk_gas", "Q")["gas"])


@pytest.mark.parametrize(
    ("right", "options", "values", "starts"),
    [
        ("level(var = 0.02)", {"level": "llevel"}, [0.02], 1),
        ("trend(var = 0.02, slope_var = 0.001)", {"level": "lltrend"}, [0.02, 0.001], 2),
        ("level(slope = level(var = 0.001), var = 0.02)", {"level": "lltrend"}, [0.02, 0.001], 2),
        ("level(var = 0.02) + seasonal(4, var = 0.003)", {"level": "llevel", "seasonal": 4}, [0.02, 0.003], 4),
        (
            "level(var = 0.02) + trig_seasonal(7.5, 2, var = 0.003)",
            {"level": "llevel", "freq_seasonal": [{"period": 7.5, "harmonics": 2}]},
            [0.02, 0.003],
            5,
        ),
        (
            "level(var = 0.02) + cycle(period = 2*pi/0.4, damping = 1, var = 0.003)",
            {"level": "llevel", "cycle": True, "stochastic_cycle": True},
            [0.02, 0.003, 0.4],
            3,
        ),
        (
            "level(var = 0.02) + ar(1, phi = -0.6, var = 0.03)",
            {"level": "llevel", "autoregressive": 1},
            [0.02, 0.03, -0.6],
            1,
        ),
    ],
)
def test_structural_components(right, options, values, starts):
    peer = UnobservedComponents(GAS.to_numpy(), use_exact_diffuse=True, **options)
    peer.ssm.tolerance = 0  # its steady state is an approximation
    peer = peer.smooth([0.01, *values])
    fit = ssdsl.parse(f"signal = {right}\nobserve gas = signal + noise(var = 0.01)").fit(GAS, likelihood="diffuse")
    assert fit.loglik == pytest.approx(peer.llf + starts / 2 * np.log(2 * np.pi), abs=1e-6)
    np.testing.assert_allclose(fit.smoothed.value["signal"], peer.smoother_results.smoothed_forecasts[0], atol=1e-7)
    forecast, expected = fit.forecast(6), peer.get_forecast(6)
    np.testing.assert_allclose(forecast.value["gas"], expected.predicted_mean, atol=1e-7)
    np.testing.assert_allclose(forecast.se["gas"], expected.se_mean, atol=1e-7)


@pytest.mark.parametrize("orders", [(2, 0, 1, 0, 0, 0), (0, 1, 2, 0, 0, 0), (1, 1, 1, 1, 1, 1), (0, 2, 0, 1, 0, 2)])
def test_sarima_has_the_likelihood_of_its_differences(orders):
    p, d, q, big_p, big_d, big_q = orders
    counts = {"phi": p, "theta": q, "seasonal_phi": big_p, "seasonal_theta": big_q}
    fix = {f"sarima.{name}[{k + 1}]": (0.4, -0.3)[k] for name, count in counts.items() for k in range(count)}
    fix["sarima.var"] = 0.05
    peer = SARIMAX(GAS.to_numpy(), order=(p, d, q), seasonal_order=(big_p, big_d, big_q, 4), simple_differencing=True)
    peer.ssm.tolerance = 0
    fit = ssdsl.parse(f"observe gas = sarima({', '.join(map(str, orders))}, 4)").fit(GAS, fix=fix, likelihood="diffuse")
    assert fit.loglik == pytest.approx(peer.loglike(list(fix.values())), abs=1e-7)


def test_a_damped_cycle_has_the_covariances_of_a_damped_cosine():
    data = GAS.iloc[:30] - 5
    lags = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    covariance = 0.1 / (1 - 0.8**2) * 0.8**lags * np.cos(2 * np.pi * lags / 9)
    expected = -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + data @ np.linalg.solve(covariance, data))
    fit = ssdsl.parse("observe gas = cycle(period = 9, damping = 0.8, var = 0.1)").fit(data)
    assert fit.loglik == pytest.approx(expected, abs=1e-8)


def test_the_nile_as_durbin_and_koopman_estimate_it():
    fit = ssdsl.parse("observe flow = level() + noise()").fit(frame("nile", "Y"))
    assert fit.params.to_dict() == pytest.approx({"level.var": 1469.1, "noise.var": 15099}, rel=1e-4)


@pytest.mark.parametrize(
    ("right", "count"),
    [
        ("level() + noise()", 1),
        ("trend() + seasonal(12) + noise()", 13),
        ("trig_seasonal(12)", 11),
        ("trig_seasonal(52.18, 3)", 6),
        ("arma(3, 1)", 3),
        ("arma(1, 3)", 4),
        ("sarima(0, 1, 1, 0, 1, 1, 12)", 14),
    ],
)
def test_the_state_is_no_larger_than_it_needs_to_be(right, count):
    assert len(ssdsl.parse(f"observe y = {right}").matrices().states) == count


@pytest.mark.parametrize(("differences", "phi"), [(1, 0.999999), (2, 0.999999), (3, 0.999)])
def test_a_root_close_to_a_unit_root_loses_no_accuracy(differences, phi):
    changes = np.diff(GAS.to_numpy(), differences)
    errors = np.r_[changes[0] * np.sqrt(1 - phi**2), changes[1:] - phi * changes[:-1]]
    expected = 0.5 * np.log(1 - phi**2) - 0.5 * (np.log(2 * np.pi) + errors**2).sum()
    model = ssdsl.parse(f"observe gas = arima(1, {differences}, 0, var = 1)")
    assert model.fit(GAS, fix={"arima.phi[1]": phi}, likelihood="diffuse").loglik == pytest.approx(expected, abs=1e-7)
