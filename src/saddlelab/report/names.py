"""The words that figures use for methods, problems, iterates and metrics."""

import re

from saddlelab.core.scales import Scale
from saddlelab.engine.recording import Recording

METHODS = {
    "adam": "Adam",
    "adapeg": "AdaPEG",
    "alt_adam": "Alt-Adam",
    "alt_gda": "Alt-GDA",
    "anchored": "Anchored GD",
    "auto": "Auto",
    "bc_seg": "BC-SEG+",
    "consensus": "Consensus",
    "dseg": "DSEG",
    "dseg_adaptive": "Adaptive DSEG",
    "dspeg": "DSPEG",
    "eg": "EG",
    "eg_average": "Averaged EG",
    "eg_growing_batch": "Growing-batch EG",
    "eg_restarted": "Restarted EG",
    "eg_same_sample": "Same-sample EG",
    "extra_adam": "ExtraAdam",
    "feg": "FEG",
    "gda": "GDA",
    "lookahead": "Lookahead",
    "mirror_prox": "Mirror-Prox",
    "og": "OG",
    "omwu": "OMWU",
    "optimistic_adam": "Optimistic Adam",
    "seg_ffa": "SEG-FFA",
    "seg_rr": "SEG-RR",
    "shgd": "SHGD",
    "svre": "SVRE",
    "tiada": "TiAda",
    "tikhonov": "Tikhonov",
}
_PROBLEMS = {
    "auc": "AUC",
    "fair_classifier": "fair classifier",
    "group_dro": "group DRO",
    "digits_gan": "digits GAN",
    "finite_sum": "finite sum",
    "gaussian_gan": "Gaussian GAN",
    "ill_conditioned": "ill-conditioned",
    "unequal_players": "unequal players",
    "matrix_game": "matrix game",
    "ring_gan": "ring GAN",
    "robust_logistic": "robust logistic",
    "weak_minty": "weak Minty",
}
_ITERATES = {"average": "averaged iterate", "epoch": "last epoch's iterate"}
_METRICS = {
    "dist2": "squared distance",
    "field_norm2": "squared norm of the field",
    "residual2": "squared natural residual",
}
X_LABELS = {"steps": "steps", "calls": "oracle calls"}


def method_title(label: str) -> str:
    """`dseg eta1=0.1` becomes `DSEG eta1=0.1`."""
    return _first_word(label, METHODS)


def problem_title(label: str) -> str:
    return _first_word(label, _PROBLEMS)


def iterate_title(output: str) -> str:
    return _ITERATES.get(output, f"{output} iterate")


def y_label(result: Recording, metric: str) -> str:
    said = result.scales.get(metric, Scale()).higher_is_better
    return _METRICS.get(metric, metric) + " (higher is better)" * bool(said)


def _first_word(label: str, titles: dict[str, str]) -> str:
    return re.sub(r"^\w+(?=$|[ ,])", lambda word: titles.get(word[0], word[0]), label)
