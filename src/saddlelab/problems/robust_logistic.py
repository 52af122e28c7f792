import numpy as np
import torch
from torch import Tensor

from saddlelab.errors import InputError, check_number, suggest
from saddlelab.problems.arrays import Array, as_vector
from saddlelab.problems.base import Facts, Problem
from saddlelab.problems.minibatches import Minibatches
from saddlelab.problems.tables import Table, columns_of, features_and_target, standardised

# How many margins the metrics hold at once, however many points and rows there are.
_MARGINS_AT_ONCE = 2**21
_MOST_CLASSES_LISTED = 20


class RobustLogistic(Problem):
    """L(w, δ) = mean log(1 + exp(−(y·wᵀx − wᵀδ))) + l2/2·|w|² − penalty/2·|δ|².

    δ moves every example towards the other class. A point is (weights, intercept, δ).
    Where V = 0, l2·|w|² ≤ 0.279, and L is concave in δ while |w|² < 4·penalty. So if
    l2·penalty ≥ 0.07, there is exactly one saddle point, whatever the table.
    """

    name = "robust_logistic"
    main_metric = "field_norm2"
    split: int

    def __init__(
        self,
        data: Table = "breast_cancer",
        *,
        target: str | int | None = None,
        positive: str | bool | float | None = None,
        penalty: float = 0.75,
        l2: float = 0.1,
        batch: int | None = 32,
        start: Array | None = None,
    ) -> None:
        check_number("problem.penalty", penalty, above=0)
        check_number("problem.l2", l2, above=0)
        self.penalty, self.l2 = float(penalty), float(l2)
        column = list(columns_of(data))[-1] if target is None else str(target)
        features, labels = features_and_target(data, column)
        assert labels is not None
        with_intercept = np.column_stack([standardised(features), np.ones(len(features))])
        # The loss sees an example only as y·x.
        rows = _signs(column, labels, positive)[:, None] * with_intercept
        self.rows = torch.from_numpy(rows)
        self.split = rows.shape[1]
        origin = torch.zeros(2 * self.split - 1, dtype=torch.float64)
        self.start = as_vector("problem.start", start, origin)
        self.sampler = Minibatches(rows, batch)
        self.facts = Facts(variance=None if batch else 0.0, lipschitz_everywhere=False)

        # A small batch is more curved than the table, by about a row's |x|² / batch.
        spread = np.linalg.eigvalsh(rows.T @ rows / len(rows))[-1] + self.split / (batch or np.inf)
        self._lipschitz = float(spread / 4 + max(self.l2, self.penalty) + 0.5)

    def lipschitz_estimate(self) -> float:
        return self._lipschitz

    def _batch(self, sample: Tensor | None) -> Tensor:
        if sample is None or not self.sampler.width:
            return self.rows
        return sample.reshape(*sample.shape[:-1], -1, self.split)

    def _players(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """w, w without its intercept, and δ."""
        return x[..., : self.split], x[..., : self.split - 1], x[..., self.split :]

    def _margins(self, x: Tensor, rows: Tensor) -> Tensor:
        w, weights, delta = self._players(x)
        return _times(w, rows.mT) - _sum(weights * delta)

    def field(self, x: Tensor) -> Tensor:
        return self.sampled_field(x, None)

    def sampled_field(self, x: Tensor, sample: Tensor | None) -> Tensor:
        (w, weights, delta), rows = self._players(x), self._batch(sample)
        slopes = _doubt(self._margins(x, rows)) * (1 / rows.shape[-2])
        slope, plain = _sum(slopes), self.l2 * w - _times(slopes, rows)
        return _join(plain, slope * delta, self.penalty * delta - slope * weights)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        (_, weights, delta), (u, u_weights, v) = self._players(x), self._players(vector)
        rows = self._batch(sample)
        doubt, share = _doubt(self._margins(x, rows)), 1 / rows.shape[-2]
        change = _times(u, rows.mT) - _sum(u_weights * delta) + _sum(v * weights)
        bends = doubt * (1 - doubt) * change * share
        slope, bend = _sum(doubt) * share, _sum(bends)
        attacker = self.penalty * v + slope * u_weights - bend * weights
        return _join(self.l2 * u + _times(bends, rows), -bend * delta - slope * v, attacker)

    def metrics(self, x: Tensor) -> dict[str, Tensor]:
        blocks = x.reshape(-1, x.shape[-1]).split(max(1, _MARGINS_AT_ONCE // len(self.rows)))
        parts = [self._metrics(block) for block in blocks]
        return {key: torch.cat([p[key] for p in parts]).reshape(x.shape[:-1]) for key in parts[0]}

    def _metrics(self, x: Tensor) -> dict[str, Tensor]:
        w = x[..., : self.split]
        return super().metrics(x) | {
            "loss": -torch.nn.functional.logsigmoid(self._margins(x, self.rows)).mean(-1),
            "error_rate": (~(w @ self.rows.T > 0)).to(x.dtype).mean(-1),
        }


def _sum(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)


def _times(vector: Tensor, matrix: Tensor) -> Tensor:
    if len(matrix.shape) == 2:
        return vector @ matrix
    return (vector[..., None, :] @ matrix)[..., 0, :]


def _doubt(margins: Tensor) -> Tensor:
    """The probability given to the wrong class, in operations that compile."""
    return 1 / (1 + margins.exp())


def _join(plain: Tensor, from_attack: Tensor, attacker: Tensor) -> Tensor:
    """The attack adds to every entry of `plain` but the intercept."""
    return torch.cat([plain[..., :-1] + from_attack, plain[..., -1:], attacker], -1)


def _spelling(label: object) -> str:
    """One spelling for 1, 1.0, "1" and True, which a command line does not keep apart."""
    text = str(label)
    try:
        return f"{float({'true': '1', 'false': '0'}.get(text.lower(), text)):.15g}"
    except ValueError:
        return text


def _signs(column: str, labels: np.ndarray, positive: object) -> np.ndarray:
    values, places = np.unique(labels, return_inverse=True)
    spelled = [_spelling(value) for value in values]
    classes = list(dict.fromkeys(spelled))
    listed = classes[:_MOST_CLASSES_LISTED]
    first_spelled: dict[str, str] = {}
    for label in classes:
        other = first_spelled.setdefault(label.casefold().rstrip("."), label)
        # Single letters, such as a and A, may well be different classes.
        if other != label and len(label) > 2:
            raise InputError(
                f"problem.target: column {column!r} has both {other!r} and {label!r}; "
                "spell each class one way"
            )
    if len(classes) < 2:
        raise InputError(f"problem.target: column {column!r} has only one class, {classes[0]}")
    if positive is None and len(classes) > 2:
        raise InputError(
            f"problem.positive: column {column!r} has {len(classes)} classes "
            f"({', '.join(listed)}{', ...' * (listed != classes)}); name the one to tell from the "
            "rest, or name another column in problem.target"
        )
    chosen = classes[-1] if positive is None else _spelling(positive)
    if chosen not in classes:
        raise InputError(
            f"problem.positive: column {column!r} has no class {chosen!r}. "
            + suggest(chosen, listed)
        )
    return np.where(np.array(spelled)[places] == chosen, 1.0, -1.0)
