"""Generate 54 structural models of UK gas consumption, fit them, and rank them.

python examples/generated/uk_gas.py
"""

from itertools import product
from pathlib import Path

import ssdsl
from ssdsl import build as b

DATA = Path(__file__).parents[1] / "data" / "uk_gas.csv"

gas, log, boxcox, pulse, shift = b.symbols("gas", "log", "boxcox", "pulse", "shift")
trend, seasonal, trig_seasonal, noise, ar = b.symbols("trend", "seasonal", "trig_seasonal", "noise", "ar")

SCALES = {"level": gas, "root": boxcox(gas, 0.5), "log": log(gas)}
# All have the same unit roots, without which their likelihoods could not be compared.
TRENDS = {"free trend": trend(), "smooth trend": trend(var=0), "fixed slope": trend(slope_var=0)}
SEASONALS = {"dummy": seasonal(4), "trigonometric": trig_seasonal(4)}
# Each with the statements that it needs. The last lets consumption move between two quarters of 1970.
IRREGULARS = {
    "noise": (noise(), []),
    "AR(1)": (ar(1), []),
    "1970": (noise() + shift * (pulse(b.date("1970Q3")) - pulse(b.date("1970Q4"))), [b.coef(shift)]),
}


def specifications():
    for scale, movement, season, rest in product(SCALES, TRENDS, SEASONALS, IRREGULARS):
        irregular, declarations = IRREGULARS[rest]
        observation = b.observe(SCALES[scale], TRENDS[movement] + SEASONALS[season] + irregular)
        yield f"{scale}, {movement}, {season}, {rest}", ssdsl.Model(*declarations, observation)


def ranked(models):
    """Each fit's own AIC is that of its transformed data; `compare` puts them all on one footing."""
    fits = ssdsl.fit_many(models, DATA, likelihood="profile", jobs=1).set_index("model")
    ranking = ssdsl.compare({name: models[name] for name in fits.index[fits.converged]}, data=DATA)
    return ranking.join(fits.filter(like="estimate:"))


if __name__ == "__main__":
    models = dict(specifications())
    table = ranked(models)
    print(f"{len(table)} of {len(models)} models converged\n")
    print(table[["group", "rank", "parameters", "aic", "bic"]].head(10).round(1).to_string())
    print(f"\n{models[table.index[0]].to_text()}\n{table.iloc[0].filter(like='estimate:').dropna().to_string()}")
