"""Where the examples put their figures: a folder under the current one."""

from pathlib import Path

import pandas as pd

pd.set_option("display.width", 120, "display.max_columns", 20, "display.precision", 4)


def save(figure, name):
    path = Path("skcr-output", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
