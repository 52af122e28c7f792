"""`saddlelab ui`: MLflow's own interface, on the store that runs from this folder use."""

import os
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from saddlelab.core.errors import InputError, check_number
from saddlelab.credentials import reveal
from saddlelab.tracking.first_view import first_page
from saddlelab.tracking.location import configure_mlflow, is_server, sqlite_path, tracking_uri
from saddlelab.tracking.moved import follow_move
from saddlelab.tracking.store import open_store

_LOOPBACK = "127.0.0.1"


def serve(given_uri: str | None, port: int) -> None:
    uri = tracking_uri(given_uri, Path.cwd())
    if is_server(uri):
        print(f"Runs are tracked on a server, which has the interface already: {uri}")
        return
    if (path := sqlite_path(uri)) and not path.exists():
        raise InputError(f"There are no runs at {path}. Start in the folder where you ran them")
    check_number("--port", port, at_least=1, at_most=65535)
    try:
        socket.create_server((_LOOPBACK, port)).close()
    except OSError as error:
        raise InputError(
            f"--port: {port} cannot be used ({error.strerror}); pick another"
        ) from None
    configure_mlflow()
    # Its job runner would start a dozen more processes, none of which browsing needs.
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    # In the environment, a password stays out of the process list.
    os.environ["MLFLOW_BACKEND_STORE_URI"] = reveal(uri)
    follow_move(client := open_store(uri), uri)
    page = f"http://{_LOOPBACK}:{port}/#/experiments{first_page(client)}"
    print(f"Open {page} in a few seconds. Ctrl-C stops it.", flush=True)
    options = ["--host", _LOOPBACK, "--port", str(port), "--workers", "1"]
    options += ["--uvicorn-opts", "--log-level warning"]
    command = [sys.executable, "-m", "mlflow", "server", *options]
    if sys.platform != "win32":
        os.execv(sys.executable, command)
    # Windows' execv splits arguments at spaces, and hands the console back to the shell.
    with suppress(KeyboardInterrupt):
        sys.exit(subprocess.call(command))
