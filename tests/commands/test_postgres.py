"""The topology of docker/compose.yaml, for real: PostgreSQL, an MLflow server and two runners."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import optuna
import pytest
from lab import SMALL, answers, free_port, wait_until

pytestmark = pytest.mark.integration
PASSWORD = "only-for-this-test"


@pytest.fixture
def postgres():
    """The URI of a new server on loopback, less the database's name."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    assert programs, "install PostgreSQL, as .ci/run does"
    user = "postgres" if os.geteuid() == 0 else None  # the server refuses to run as root
    folder, port = Path(tempfile.mkdtemp()), free_port()
    (folder / "password").write_text(PASSWORD)
    if user:
        shutil.chown(folder, user)

    def call(program, *arguments):
        env = os.environ | {"PGPASSWORD": PASSWORD}
        subprocess.run([programs / program, *arguments], cwd=folder, user=user, env=env, check=True)

    call("initdb", "-D", "data", "-U", "lab", "--pwfile=password", "-A", "scram-sha-256", "-N")
    options = f"-h 127.0.0.1 -p {port} -k {folder} -F"
    call("pg_ctl", "-D", "data", "-l", "log", "-o", options, "-w", "start")
    try:
        for database in ("mlflow", "optuna"):
            call("createdb", "-h", "127.0.0.1", "-p", str(port), "-U", "lab", database)
        yield f"postgresql+psycopg2://lab:{PASSWORD}@127.0.0.1:{port}"
    finally:
        call("pg_ctl", "-D", "data", "-m", "immediate", "stop")
        shutil.rmtree(folder)


def test_two_searches_share_one_study_and_one_server(postgres, bare_lab):
    lab, port = bare_lab, free_port()
    lab.uri = f"http://127.0.0.1:{port}"
    lab.start(
        f"server --host 127.0.0.1 --port {port} --workers 1 --artifacts-destination served",
        "mlflow",
        {
            "MLFLOW_BACKEND_STORE_URI": f"{postgres}/mlflow",
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        },
    )
    wait_until(lambda: answers(f"{lab.uri}/health"))
    command = (
        f"sweep tune_dseg {SMALL} hydra.sweeper.n_trials=60 hydra.sweeper.n_jobs=4 "
        f"hydra.sweeper.storage={postgres}/optuna tracking.uri={lab.uri}"
    )
    printed = [lab.finish(process) for process in [lab.start(command), lab.start(command)]]

    (name,) = optuna.get_all_study_names(f"{postgres}/optuna")
    trials = optuna.load_study(study_name=name, storage=f"{postgres}/optuna").trials
    assert [trial.state.is_finished() for trial in trials] == [True] * 60
    assert len({str(trial.params) for trial in trials}) == 60
    assert len({trial.user_attrs["owner"] for trial in trials}) == 2
    roles = sorted(run.data.tags["saddlelab.role"] for run in lab.children())
    assert roles == sorted([*(f"trial {n}" for n in range(60)), "start", "winner"])
    assert len(lab.parents()) == 1
    assert {run.info.status for run in lab.runs()} == {"FINISHED"}

    refused = lab.refusal(command.replace(PASSWORD, f"{PASSWORD}-not"))
    assert "hydra.sweeper.storage: cannot reach" in refused
    logged = [str(run.to_dictionary()) for run in lab.runs()]
    assert not [text for text in [*printed, refused, *logged] if PASSWORD in text]
    files = [path for path in lab.home.rglob("*") if path.is_file()]
    assert not [path for path in files if PASSWORD.encode() in path.read_bytes()]
