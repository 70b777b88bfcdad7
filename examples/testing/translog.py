"""Symmetry and elasticities in a translog cost system (Marshall, chapter 4, equations 2.7 and 2.8)."""

from pathlib import Path

import pandas as pd

import ssdsl

HERE = Path(__file__).parent
DATA = HERE.parent / "data" / "us_manufacturing_costs.csv"
SYMMETRY = "a[i, j] = a[j, i]"
YEAR = "1971"

model = ssdsl.load(HERE / "translog.ssm")
tests = model.fit(DATA).test(SYMMETRY)
print(tests[["statistic", "df", "p_value"]].round(3))

fit = ssdsl.parse(f"{model.to_text()}constrain {SYMMETRY}").fit(DATA)
demand = fit.evaluate("a[i, j]/share[i] + share[j] - same(i, j)")
substitution = fit.evaluate("(a[i, j] - same(i, j)*share[i])/(share[i]*share[j]) + 1")
columns = {
    "demand": demand.value.loc[YEAR],
    "demand se": demand.se.loc[YEAR],
    "substitution": substitution.value.loc[YEAR],
    "substitution se": substitution.se.loc[YEAR],
}
print(f"\nElasticities at the shares of {YEAR}, by input and price:")
print(pd.DataFrame(columns).round(3))
