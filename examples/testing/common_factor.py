"""The common factor test: is Chow-Lin enough, or do the data need the ADL model? (Proietti, sections 2.3 and 6.2)"""

from pathlib import Path

import ssdsl

HERE = Path(__file__).parent
DATA = [HERE.parent / "data" / "us_annual.csv", HERE.parent / "data" / "us_quarterly.csv"]

adl = ssdsl.load(HERE / "adl.ssm").fit(*DATA)
tests = adl.test("b1 = -phi*b0")
print(tests.round(3), end="\n\n")

# The restricted model is Chow-Lin, so twice the gap between these likelihoods is the likelihood ratio above.
table = ssdsl.compare(adl, HERE / "chow_lin.ssm", data=DATA)
print(table[["rank", "loglik", "parameters", "aic", "bic"]].round(3), end="\n\n")

print("long-run effect of income:", adl.evaluate("(b0 + b1)/(1 - phi)"))
print(adl.profile("phi"))
