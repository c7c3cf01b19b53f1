"""Draw pairs-r0.png: R0 against the splitting rate, for constant and for varying infectivity."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sakino

PROFILES = {
    "constant: 0.02 for 10 years": ([0, 10], [0.02, 0]),
    "the same total, high in the first and last year": ([0, 1, 9, 10], [0.05, 0.0125, 0.05, 0]),
}


def analysis(splits: float, at: list, values: list) -> sakino.Analysis:
    transmission = {"at": at, "values": values, "between": "step"}
    pairs = {"marriage": "harmonic", "forms": 1, "splits": splits, "acts": 50, "transmission": transmission}
    return sakino.analyze(sakino.load({"pairs": pairs, "initial": {"susceptible": 1}, "run": {"until": 10}}))


figure = Figure(figsize=(6.4, 3.8), layout="constrained")
axes, rates = figure.add_subplot(), np.geomspace(0.03, 200, 40)
for (label, profile), colour in zip(PROFILES.items(), ("#0072B2", "#D55E00"), strict=True):
    found = [analysis(splits, *profile) for splits in rates]
    axes.plot(rates, [one.r0 for one in found], color=colour, label=label)
axes.axhline(found[0].pairs.instantaneous_r0, color="grey", linestyle="--", label="instantaneous partnerships")
axes.axhline(1, color="grey", linewidth=0.5)
axes.set(xscale="log", xlabel="splitting rate (a year)", ylabel="R0", ylim=(0, 3.1))
axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False, loc="upper right", fontsize=9)
figure.savefig(Path(__file__).with_name("pairs-r0.png"), dpi=110)
