"""What `ssdsl fit` does for the airline model, as a statsmodels script: read, estimate, print a summary."""

import sys

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.sarimax import SARIMAX

table = pd.read_csv(sys.argv[1])
y = pd.Series(np.log(table["passengers"].to_numpy()), pd.PeriodIndex(table["date"], freq="M"))
print(SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True).fit(disp=False).summary())
