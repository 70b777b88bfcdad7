"""Marshall's test of homogeneity (section 3.5): are the level's and the noise's covariance matrices proportional?"""

from pathlib import Path

import ssdsl

HERE = Path(__file__).parent

fit = ssdsl.load(HERE / "homogeneity.ssm").fit(HERE.parent / "data" / "seatbelts.csv")
print("signal-to-noise ratios, all equal under homogeneity:")
print(fit.evaluate("Q[i, j]/S[i, j]"), end="\n\n")

# Q = q*S for some q. Of these four rows one is empty and one repeats another, which leaves 2 degrees of freedom.
tests = fit.test("Q[i, j] = Q[front, front]/S[front, front]*S[i, j]")
print(tests.round(3))
