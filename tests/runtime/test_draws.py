"""Draws given the data, and simulations from the model, against the dense distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.systems import Builder, random_case

DRAWS = 1500


def assert_drawn_from(draws, mean, covariance):
    draws = draws.reshape(DRAWS, -1)
    known = ~np.isnan(mean)
    assert (np.isnan(draws) == ~known).all()
    draws, mean, covariance = draws[:, known], mean[known], covariance[np.ix_(known, known)]
    sd = np.sqrt(covariance.diagonal())
    assert (np.abs(draws.mean(axis=0) - mean) <= 5 * sd / DRAWS**0.5 + 1e-7).all()
    assert (np.abs(np.cov(draws.T) - covariance) <= 7 * np.outer(sd, sd) / DRAWS**0.5 + 1e-7).all()


@pytest.mark.parametrize("seed", range(8))
def test_draws_given_the_data(seed):
    case = random_case(seed, identities=seed % 2)
    reference, readout = case.dense(), case.readout
    draws = case.engine().draw(case.values(), readout, np.random.default_rng(seed), DRAWS)
    targets = np.concatenate(reference.series(readout.design, readout.regression, readout.size))
    assert_drawn_from(draws, *reference.given(targets, reference.present))


@pytest.mark.parametrize("seed", range(6))
def test_simulated_rows_have_the_model_s_mean_and_covariance(seed):
    case, rng = random_case(seed, identities=False), np.random.default_rng(seed)
    reference = case.dense()
    unknowns, rows = rng.normal(size=reference.size), np.concatenate(reference.rows)
    _, draws = case.engine().simulate(case.values(), case.readout, unknowns, rng, DRAWS)
    random = rows[:, 1 + reference.size :]
    assert_drawn_from(draws, rows[:, : 1 + reference.size] @ np.r_[1, unknowns], random @ random.T)


def test_simulations_meet_the_identities():
    b = Builder(10)
    first, second = b.level(1.0), b.level(1.0)
    b.W[first, 0] = 0.5
    b.row({first: 1.0, second: 1.0}, identity=True), b.row({first: 1.0}, 1.0)
    case = b.build(np.c_[np.ones(10), np.zeros(10)])
    series, rows = case.engine().simulate(
        case.values(), case.readout, np.array([3.0, 7.0]), np.random.default_rng(0), DRAWS
    )
    assert_allclose(series[:, :, first] + series[:, :, second], 1, atol=1e-12)
    assert (rows[:, :, 0] == 1).all()
    # From period 2 on, the two series share each drift and shock; the second start takes up the rest.
    later = np.arange(10)
    assert_drawn_from(rows[:, :, 1], 3.5 + 0.25 * later, 1 + 0.5 * np.minimum.outer(later, later) + np.eye(10))
