"""The whole pipeline against equations solved by brute force: lags, feedback, unit roots, trends and starts."""

import numpy as np
import pytest
from support.brute_force import random_case

import ssdsl


@pytest.mark.parametrize("seed", range(60))
def test_agrees_with_the_equations_run_from_far_in_the_past(seed):
    case = random_case(seed)
    expected, model = case.solve(), ssdsl.parse(case.text())
    if expected is None:
        with pytest.raises(ssdsl.DataError, match="cannot (tell apart|determine)"):
            model.fit(case.data)
        return
    loglik, coefs, means, variances = expected
    fit = model.fit(case.data)
    assert fit.loglik == pytest.approx(loglik, rel=1e-6, abs=1e-6)
    assert fit.params.to_dict() == pytest.approx(coefs, rel=1e-5, abs=1e-6)
    np.testing.assert_allclose(fit.smoothed.value[means.columns], means, atol=1e-6)
    np.testing.assert_allclose(fit.smoothed.se[means.columns] ** 2, variances, atol=1e-6)
