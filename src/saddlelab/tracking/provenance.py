"""What a run was made with."""

import hashlib
import platform
import subprocess
from functools import cache
from importlib.metadata import version
from pathlib import Path

from saddlelab.version import __version__


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def provenance_tags(home: Path) -> dict[str, str]:
    tags = {f"version.{name}": version(name) for name in ("torch", "numpy", "hydra-core", "mlflow")}
    tags |= {
        "version.saddlelab": __version__,
        "version.python": platform.python_version(),
        "mlflow.source.name": "saddlelab",
    }
    try:
        command = ["git", "rev-parse", "--verify", "HEAD"]
        commit = subprocess.run(command, cwd=home, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return tags
    return tags | {"mlflow.source.git.commit": commit.stdout.strip()}
