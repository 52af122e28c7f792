from dataclasses import dataclass

from saddlelab.optimizers.eg import EG


@dataclass(frozen=True)
class AveragedEG(EG):
    """Stochastic mirror-prox (Juditsky, Nemirovski and Tauvel, 2011): EG, by its `average` output.

    Two oracle calls a step. On monotone problems the gap of the average falls as 1/sqrt(t).
    """

    name = "eg_average"
    main_output = "average"
