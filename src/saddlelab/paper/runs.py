"""The results of the paper's sweeps, and ways to find one among them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from saddlelab.core.errors import InputError
from saddlelab.engine.recording import Recording
from saddlelab.lab.build import build
from saddlelab.lab.job import Request
from saddlelab.lab.spec import Spec
from saddlelab.tracking.records import flatten


def having(results: Sequence[Recording], **wanted: Any) -> list[Recording]:
    """Those with these schedule keys, or with this `optimizer` or `problem`."""
    keys = {
        f"{key}.name" if key in ("optimizer", "problem") else f"schedule.{key}": value
        for key, value in wanted.items()
    }
    found = [result for result in results if keys.items() <= flatten(result.config).items()]
    if not found:
        raise InputError(
            f"reproduce: the overrides leave no run with {wanted}, and a claim needs it"
        )
    return found


def one(results: Sequence[Recording], **wanted: Any) -> Recording:
    return having(results, **wanted)[0]


def rebuilt(result: Recording) -> Spec:
    """The problem and the setting that a result came from."""
    return build(Request(config=result.config, home=Path.cwd()))
