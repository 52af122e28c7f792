"""Which store a command uses, and whether it answers. Importing this does not load MLflow."""

import os
import re
import sys
from pathlib import Path
from urllib.parse import urlparse

from saddlelab.core.errors import InputError
from saddlelab.credentials import conceal, reveal, scrub
from saddlelab.results.disk import FULL, is_full

LEDGER = ".saddlelab"  # a folder beside the store, for what lets work resume
_SQLITE = re.compile(r"(?P<head>sqlite(\+\w+)?:///(file:)?)(?P<path>[^?]+)(?P<options>\?.*)?")
_PATIENCE_SECONDS = 4


def tracking_uri(given: str | None, home: Path) -> str:
    """The store's URI, concealed. `home` is the folder where the command was typed."""
    uri = conceal(given or os.environ.get("MLFLOW_TRACKING_URI") or "sqlite:///mlflow.db")
    if uri.startswith("file:") or ("://" not in uri and not uri.startswith("databricks")):
        raise InputError(
            f"tracking.uri: {uri} is a path, and MLflow no longer keeps runs in plain folders. "
            "Use a database, such as tracking.uri=sqlite:///mlflow.db, or a server's http:// URL"
        )
    return anchored(uri, home)


def default_experiment() -> str | None:
    """None stands for the one that MLFLOW_EXPERIMENT_ID names."""
    name = os.environ.get("MLFLOW_EXPERIMENT_NAME")
    return name or (None if os.environ.get("MLFLOW_EXPERIMENT_ID") else "saddlelab")


def enclosing_run() -> tuple[str | None, str | None]:
    """The store and the run id of the caller's own `mlflow.start_run()`, if we are inside one."""
    mlflow = sys.modules.get("mlflow")
    run = mlflow and mlflow.active_run()
    return (mlflow.get_tracking_uri(), run.info.run_id) if mlflow and run else (None, None)


def anchored(uri: str, home: Path) -> str:
    """`uri`, with a relative SQLite path made absolute."""
    parts, path = _SQLITE.fullmatch(uri), sqlite_path(uri)
    if not (parts and path):
        return uri
    return f"{parts['head']}{_escaped(home / path)}{parts['options'] or ''}"


def sqlite_uri(path: Path) -> str:
    return f"sqlite:///{_escaped(path)}"


def sqlite_path(uri: str) -> Path | None:
    parts = _SQLITE.fullmatch(uri)
    return Path(_as_read(parts["path"])).expanduser() if parts else None


def _as_read(text: str) -> str:
    """SQLAlchemy decodes a path's %XX from version 2.1 on."""
    if "%" not in text:
        return text
    from sqlalchemy import make_url

    return str(make_url(f"sqlite:///{text}").database)


def _escaped(path: Path) -> str:
    text = str(path)
    if not {"%", "?"} & set(text) or _as_read("%25") != "%":
        return text
    return text.replace("%", "%25").replace("?", "%3F")


def local_folder(artifact_uri: str) -> Path | None:
    from urllib.request import url2pathname  # slow to import

    location = urlparse(artifact_uri)
    if location.scheme == "file":
        return Path(url2pathname(location.path))
    return None if location.scheme else Path(artifact_uri)


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def check_reachable(key: str, uri: str) -> None:
    """MLflow and Optuna would go on retrying for minutes."""
    try:
        if is_server(uri):
            import requests

            # A refused certificate still shows a server; MLflow's own TLS settings judge it.
            try:
                requests.get(f"{reveal(uri).rstrip('/')}/health", timeout=_PATIENCE_SECONDS)
            except requests.exceptions.SSLError:
                return
        elif uri.startswith(("postgres", "mysql")):
            import sqlalchemy

            patience = {"connect_timeout": _PATIENCE_SECONDS}
            engine = sqlalchemy.create_engine(reveal(uri), connect_args=patience)
            engine.connect().close()
            engine.dispose()
    except ImportError as error:
        raise InputError(
            f"{key}: {uri} needs the package {error.name}; for PostgreSQL, install "
            "saddlelab[postgres] and begin the URI with postgresql+psycopg2://"
        ) from None
    except Exception as error:
        raise InputError(f"{key}: cannot reach {uri}: {root_cause(error)}") from None


def root_cause(error: BaseException) -> str:
    if is_full(error):
        return FULL
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return scrub((str(error).strip() or type(error).__name__).splitlines()[0])[:300]


def configure_mlflow() -> None:
    """Defaults that must be in place before MLflow is imported. The user's own settings stand."""
    for name, value in {
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_MODEL_CATALOG_URI": "",  # or its server fetches a list of language models
        "MLFLOW_LOGGING_LEVEL": "WARNING",
        "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
        "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
        "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
        "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
        "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    }.items():
        os.environ.setdefault(name, value)
