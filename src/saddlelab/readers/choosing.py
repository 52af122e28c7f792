"""Which of a file's arrays or sheets is meant."""

from collections.abc import Sequence
from pathlib import Path

from saddlelab.errors import InputError, suggest


def choose_part(path: Path, wanted: str | None, names: Sequence[str], kind: str) -> str:
    if not names:
        raise InputError(f"{path.name} holds no numbers")
    if wanted is None:
        if len(names) > 1:
            raise InputError(
                f"{path.name} has several {kind}s ({', '.join(names)}); "
                f"name one, as in {path.name}:{names[0]}"
            )
        return names[0]
    if wanted not in names:
        raise InputError(f"{path.name} has no {kind} {wanted!r}. {suggest(wanted, names)}")
    return wanted
