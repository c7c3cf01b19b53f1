"""The collocation scheme, run at ever higher precisions until two runs agree to the tolerance."""

from __future__ import annotations

import numpy as np

from ....model.errors import ScenarioError
from ....numerics.arrays import Floats
from ....numerics.refinement import TooCostly, agreed
from .. import limits
from ..cohorts import Cohorts
from ..layout import Layout
from ..network import Network
from ..pace import distinct, echoes, forcing_marks, sharp_times, time_scale
from ..result import MeanField
from .equations import Assembly, too_old
from .kernels import around_humps
from .march import March

_TIGHTER = 40.0
_FINEST = 5e-14
_FINEST_FIT = 2e-13


class RenewalSolver:
    def __init__(self, network: Network, tolerance: float) -> None:
        self._network, self._tolerance = network, tolerance
        self._horizon, self._pace = network.system.horizon, time_scale(network)
        self._reach = self._horizon + 2 * self._pace
        self._cohorts = Cohorts(network, self._reach)
        self._layout = Layout(network, self._cohorts)

    def refusal(self) -> ScenarioError | None:
        if found := self._network.unfactorised:
            place, why = found
            return ScenarioError(f'{place}: the renewal solver cannot take this flow, since {why}. Use method="pde".')
        if spread := too_old(self._cohorts, self._tolerance):
            name = self._network.system.states[spread.family.stays[0].state]
            rule = "the renewal solver cannot take ages so far beyond the usual stay."
            return ScenarioError(f'initial.{name}: {rule} Use method="pde".')
        return None

    def solve(self, budget: float) -> MeanField:
        precision = max(min(self._tolerance, 1e-3), _TIGHTER * _FINEST)
        fitted, earlier, refined = np.inf, None, None
        while precision >= 0.999 * _FINEST and (refined is None or not refined.converged):
            march = None
            try:
                if fitted > max(precision / 10, _FINEST_FIT):
                    fitted = max(precision / 1000, _FINEST_FIT)
                    assembly = Assembly(self._network, self._cohorts, self._reach, self._pace, fitted, self._tolerance)
                    stops = self._stops(assembly)
                march = March(self._network, self._cohorts, assembly, precision, self._layout.times)
                march.run(stops, self._pace, budget if earlier else budget / 2)
            except TooCostly:
                break
            if self._layout.times[0] == 0:
                march.values[0] = self._cohorts.first_record()
            if earlier is not None:
                allowed = self._tolerance * self._layout.scales(march.values)
                refined = agreed(earlier.values, march.values, march.rates, precision, allowed, march.doubt)
            earlier, precision, budget = march, precision / _TIGHTER, budget - march.work
        if refined is None:
            raise limits.TooFast(self._network.system, "renewal", march.time if march else None)
        return self._layout.mean_field(refined, "renewal", self._tolerance)

    def _stops(self, assembly: Assembly) -> Floats:
        """Where panels must end. The last is the horizon, or just after it if something happens there."""
        network, cohorts, horizon = self._network, self._cohorts, self._horizon
        origins = [sharp_times(network, cohorts, self._reach)]
        for spread, oldest in assembly.spreads:
            origins += [
                -spread.ages.breaks(oldest),
                -spread.family.stays[0].shape.atom_ages,
                -np.array([spread.low, oldest]),
            ]
        passages = {lane[1:] for lane in assembly.lanes}
        delays = [shape.breaks(age + length) - age for shape, age, length in passages]
        breaks = echoes(np.concatenate(origins), distinct(np.concatenate([[0], *delays]), np.inf), self._reach, 8, 5000)
        marks = [forcing_marks(network)]
        fits = {key: kernels.edges[2:200:2] for key, kernels in assembly.kernels.items()}
        for leg, source in zip(cohorts.legs[:200], assembly.legs, strict=False):
            since = fits[source.shape, source.age]
            marks.append(leg.start + since[(since < source.length) & (since > 1e-9 * leg.start)])
        wanted = [[horizon], *(ages.times for ages in network.ages), [leg.stop for leg in cohorts.legs]]
        stops = distinct(np.concatenate([breaks, *marks, *wanted]), horizon * (1 + 1e-12))
        for forcing in network.coupling.forcings[1:]:
            if forcing.constant is None:
                stops = around_humps(forcing, 0.0, stops)
        later = breaks[breaks >= horizon * (1 - 2e-12)]
        if len(later) and later[0] <= horizon * (1 + 2e-12):
            stops = np.append(stops, min([horizon + self._pace / 8, *later[later > horizon * (1 + 2e-12)][:1]]))
        return stops[stops > 0]
