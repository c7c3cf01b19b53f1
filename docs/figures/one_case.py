"""Draw one-case.png: the infected from one case in 100,000, predicted and simulated."""

from pathlib import Path

import numpy as np

import sakino
from sakino.reporting import style

RUNS = 2000

scenario = sakino.load("gamma-sir").scaled(0.01).scaled(1000, seeds="fixed").replace(times=np.arange(0, 61.0))
prediction = sakino.predict(scenario)
ensemble = sakino.simulate(scenario, runs=RUNS, seed=1)

figure, (mean, sd) = style.panels(["Mean of I", "Sd of I"], "time (day)", "people")
for axes, simulated, predicted in (
    (mean, ensemble.mean, prediction.mean),
    (sd, ensemble.sd, np.sqrt(prediction.variance)),
):
    axes.plot(simulated["I"][::2], "o", color=style.SIMULATED, markersize=4, label=f"{RUNS:,} exact runs")
    axes.plot(predicted["I"], color=style.PREDICTED, label="time shift")
mean.plot(prediction.mean_field["I"], "--", color=style.MEAN_FIELD, label="mean field")
style.legend(figure)
figure.savefig(Path(__file__).with_name("one-case.png"), dpi=90)
