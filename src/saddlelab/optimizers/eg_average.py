from dataclasses import dataclass, replace

from saddlelab.core.power import Power
from saddlelab.optimizers.base import gamma_alone
from saddlelab.optimizers.eg import EG


@dataclass(frozen=True)
class AveragedEG(EG):
    """Stochastic mirror-prox (Juditsky, Nemirovski and Tauvel, 2011): EG, by its `average` output.

        average = sum of gamma * leading / sum of gamma

    It makes two oracle calls a step, and the outputs are `average` and `last`. On monotone problems
    the gap of the average falls as 1/sqrt(t). By default gamma decays no faster than that.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour = "eg_average", "Averaged EG", "#882255"
    family = "eg_average"
    ranges = gamma_alone(4.0)
    main_output = "average"

    def adapt(self, schedule: Power) -> Power:
        return replace(schedule, r_gamma=min(schedule.r_eta, 0.5), offset=99.0)
