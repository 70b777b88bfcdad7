from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "examples" / "data"


def frame(name, frequency):
    table = pd.read_csv(DATA / f"{name}.csv", dtype={"date": str})
    return table.set_index(pd.PeriodIndex(table.pop("date"), freq=frequency))
