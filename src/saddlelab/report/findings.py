"""What runs have found, in their problem's own terms."""

import json
from collections.abc import Mapping

from saddlelab.engine.recording import Recording
from saddlelab.report.tables import text_table

_PLAIN = "plain classifier"
_SAID = ("findings", "convergence")


def findings(results: Mapping[str, Recording]) -> str:
    tasks: dict[str, dict[str, Recording]] = {}
    for name, result in results.items():
        if "plain" in result.notes:
            tasks.setdefault(json.dumps(result.notes["plain"]), {})[name] = result
    lines = [f"\n{_beside_the_plain(alike)}\n" for alike in tasks.values()]
    for name, result in results.items():
        for line in _lines(result):
            lines.append(line if len(results) == 1 else f"{name}: {line}")
    return "\n".join(lines)


def _lines(result: Recording) -> list[str]:
    return [line for key in _SAID for line in result.notes.get(key, "").splitlines()]


def _beside_the_plain(results: Mapping[str, Recording]) -> str:
    """The test metrics of runs that share a table, a split and a model."""
    plain = next(iter(results.values())).notes["plain"]
    metrics = [name for name in plain if name.startswith("test_")]

    def cell(result: Recording, metric: str) -> str:
        spread = f" ± {result.std(metric)[-1]:.4f}" * (len(result.seeds) > 1)
        return f"{result.mean(metric)[-1]:.4f}{spread}"

    rows = [[name, *(cell(r, metric) for metric in metrics)] for name, r in results.items()]
    rows.append([_PLAIN, *(f"{plain[metric]:.4f}" for metric in metrics)])
    titles = [metric.removeprefix("test_").replace("_", " ") for metric in metrics]
    return text_table(["on the test rows", *titles], rows)
