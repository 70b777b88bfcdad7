"""The Monte Carlo experiments of sections 6.1 and 6.4 of Proietti's "Temporal Disaggregation by State Space Methods".

Each replication simulates 120 quarters, adds them up to 30 years, and estimates the autoregressive parameter.

    python examples/experiments/proietti.py [--replications 1000] [--seed 1]
"""

import argparse
import warnings

import numpy as np
from tqdm import tqdm

import ssdsl

QUARTERS = 120
INDICATOR = "x = level(slope = 0.5, var = 1)\nobserve x\n"
TOTALS = "frequency quarterly\nobserve total = sum(y)\n"

# What makes the data.
AUTOREGRESSIVE = INDICATOR + "y = 0.5 + x + u\nu = 0.75*u[t-1] + noise(var = 0.8)"
DRIFTING = "y = level(slope = 0.5, var = 0.5)"
INTEGRATED = INDICATOR + "y = x + level(var = 0.5)"

# What is fitted. He searches a grid inside (-1, 1), and plots the likelihood between these ends.
FITTED = TOTALS + "param phi in [-0.99, 0.99]\nshock e\n"
CHOW_LIN = "input x\ncoef m, b\ny = m + b*x + u\nu = phi*u[t-1] + e"
# He names only the constant, but his figures for the drifting walk are those of a model with a trend too.
CHOW_LIN_TREND = "coef m, g\ny = m + g*t + u\nu = phi*u[t-1] + e"
IN_DIFFERENCES = {
    "Litterman": "input x\ncoef b\ny = b*x + u\ndiff(u) = phi*diff(u[t-1]) + e",
    "ADL with x": "input x\ncoef m, b0, b1\ndiff(y) = phi*diff(y[t-1]) + m + b0*x + b1*x[t-1] + e",
    "ADL with diff(x)": "input x\ncoef m, b0, b1\ndiff(y) = phi*diff(y[t-1]) + m + b0*diff(x) + b1*diff(x[t-1]) + e",
}

# Bias and mean square error, from section 6.1. Section 6.4 has a picture and no figures.
HIS = {
    (0.75, "profile"): (-0.17, 0.206),
    (0.75, "diffuse"): (-0.05, 0.052),
    (1.0, "profile"): (-0.09, 0.012),
    (1.0, "diffuse"): (-0.05, 0.005),
}
HIS_WORDS = {
    "Litterman": "two modes, few near 0",
    "ADL with x": "mode near 0, less biased",
    "ADL with diff(x)": "somewhat better than Litterman",
}


def samples(truth, replications, seed):
    return ssdsl.parse(TOTALS + truth).simulate({}, periods=QUARTERS, count=replications, seed=seed).data


def estimates(text, likelihood, datasets):
    """Every replication's phi, and the number of searches that did not converge."""
    model = ssdsl.parse(FITTED + text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssdsl.FitWarning)
        fits = (model.fit(data, likelihood=likelihood) for data in tqdm(datasets, leave=False, disable=None))
        phi, converged = np.array([(fit.params["phi"], fit.converged) for fit in fits]).T
    return phi, int(len(phi) - converged.sum())


def mean_and_error(values):
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def chow_lin(replications, seed):
    print("6.1  Chow-Lin: ours (Monte Carlo standard error) beside Proietti's")
    print(f"{'true phi':>8}  {'likelihood':10}  {'bias':>14}  {'his':>5}  {'mean square':>15}  {'his':>5}  unconverged")
    for true_phi, truth, text in (0.75, AUTOREGRESSIVE, CHOW_LIN), (1.0, DRIFTING, CHOW_LIN_TREND):
        datasets = samples(truth, replications, seed)
        for likelihood in "profile", "diffuse":
            phi, failed = estimates(text, likelihood, datasets)
            bias = "{:.3f} ({:.3f})".format(*mean_and_error(phi - true_phi))
            square = "{:.4f} ({:.4f})".format(*mean_and_error((phi - true_phi) ** 2))
            his_bias, his_square = HIS[true_phi, likelihood]
            print(f"{true_phi:8}  {likelihood:10}  {bias:>14}  {his_bias:5}  {square:>15}  {his_square:5}  {failed:11}")


def litterman(replications, seed):
    edges = [-1, -0.6, -0.2, 0.2, 0.6, 1]
    print("6.4  True phi 0: the percentage of estimates in each range, by the profile likelihood")
    ranges = "".join(f"{f'<{edge}':>7}" for edge in edges[1:])
    print(f"{'model':16}{ranges}  {'mean':>6}  unconverged  Proietti finds")
    datasets = samples(INTEGRATED, replications, seed)
    for name, text in IN_DIFFERENCES.items():
        phi, failed = estimates(text, "profile", datasets)
        shares = "".join(f"{100 * count / len(phi):7.1f}" for count in np.histogram(phi, edges)[0])
        print(f"{name:16}{shares}  {phi.mean():6.2f}  {failed:11}  {HIS_WORDS[name]}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args(arguments)
    if options.replications < 2:
        parser.error("a standard error needs at least 2 replications")
    print(f"{options.replications} replications of {QUARTERS} quarters, seed {options.seed}\n")
    chow_lin(options.replications, options.seed)
    print()
    litterman(options.replications, options.seed)


if __name__ == "__main__":
    main()
