"""What runs have found, in their problem's own terms."""

from collections.abc import Mapping

from saddlelab.engine.recording import Recording


def findings(results: Mapping[str, Recording]) -> str:
    found = {name: r.notes["findings"] for name, r in results.items() if "findings" in r.notes}
    if len(results) == 1:
        return "".join(found.values())
    return "\n".join(f"{name}: {line}" for name, text in found.items() for line in text.split("\n"))
