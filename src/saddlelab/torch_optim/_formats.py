"""The version of a saved state_dict."""

from typing import Any

from saddlelab.core.errors import InputError

OPTIMIZER_FORMAT = 2
SCHEDULER_FORMAT = 1


def check_format(saved: dict[str, Any], reader: str, newest: int) -> None:
    version = saved.get("format_version")
    if version is None:
        raise InputError(f"state_dict: has no format_version, so {reader} did not save it")
    if version not in range(1, newest + 1):
        raise InputError(
            f"state_dict: has format version {version}, and this saddlelab reads up to version "
            f"{newest}. Upgrade saddlelab"
        )
