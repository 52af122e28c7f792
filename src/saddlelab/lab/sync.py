"""A note beside each result that MLflow lacks, and `saddlelab sync`, which logs those results."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from saddlelab.core.errors import InputError
from saddlelab.lab.job import Job, is_final
from saddlelab.report.result import load_result
from saddlelab.results.atomic import write_json
from saddlelab.results.files import set_run_id
from saddlelab.tracking.location import sqlite_path, sqlite_uri, tracking_uri
from saddlelab.tracking.owners import has_ended, is_this_process
from saddlelab.tracking.records import record_of
from saddlelab.tracking.tracker import Tracker

_NOTE = "unlogged.json"


def run_tags(job: Job) -> dict[str, str]:
    tags = {f"sha256.{key}": value for key, value in job.inputs.items()}
    tags |= {"version.source": job.source, "saddlelab.metric": job.metric}
    return tags | ({"saddlelab.role": job.role} if job.role else {})


def artifacts(folder: Path) -> list[Path]:
    files = (path for path in sorted(folder.iterdir()) if path.is_file())
    return [path for path in files if path.suffix != ".log" and path.name != _NOTE]


def leave_note(job: Job, folder: Path, tracker: Tracker, sweep: tuple[str, str] | None) -> None:
    note = {
        "format": 1,
        "uri": tracker.uri,
        "experiment": tracker.experiment,
        "owner": tracker.owner,
        "within": tracker.within,
        "sweep": sweep,
        "name": job.name,
        "slot": job.slot,
        "tags": run_tags(job),
    }
    with suppress(OSError):  # on a full disk it is written again beside the rescued result
        write_json(folder / _NOTE, note)


def remove_note(folder: Path) -> None:
    (folder / _NOTE).unlink(missing_ok=True)


def sync(folders: Sequence[Path], uri: str | None) -> str:
    """Logs the unlogged results under `folders`, and says how many there were."""
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"sync: {folder} is not a folder")
    waiting: dict[tuple, dict[Path, Any]] = {}  # notes by store, sweep and folder
    for path in sorted(path for folder in folders or [Path()] for path in folder.rglob(_NOTE)):
        try:
            note = json.loads(path.read_text(encoding="utf-8"))
            place = (
                note["uri"],
                note["experiment"],
                note.get("within"),
                tuple(note["sweep"] or ()),
            )
        except (ValueError, KeyError, TypeError):
            raise InputError(f"sync: {path} is damaged; delete it to skip that result") from None
        with suppress(InputError):  # a job that failed has nothing to log
            if not _still_running(note["owner"]) and is_final(load_result(path.parent)):
                waiting.setdefault(place, {})[path.parent] = note
    count = 0
    for (noted_uri, experiment, within, sweep), notes in waiting.items():
        tracker = Tracker(_store_for(noted_uri, uri), experiment, Path.cwd(), within)
        try:
            count += _log_notes(tracker, sweep, notes)
        finally:
            tracker.close_own("KILLED")  # a signal may have left a run half logged
    return f"Logged {count} results."


def _still_running(owner: str) -> bool:
    """A folder that was moved, or brought from another machine, has no live owner."""
    exists = Path(owner.partition(":")[2]).exists()
    return exists and not is_this_process(owner) and not has_ended(owner, Path.cwd())


def _store_for(noted_uri: str, given_uri: str | None) -> str:
    if (path := sqlite_path(noted_uri)) and not path.exists() and Path(path.name).is_file():
        noted_uri = sqlite_uri(Path.cwd() / path.name)  # the folder was renamed since
    # A note holds no credentials, so those must come from the environment or --uri.
    uri = tracking_uri(given_uri or (None if "***" in noted_uri else noted_uri), Path.cwd())
    if not given_uri and uri != noted_uri:
        raise InputError(f"sync: give --uri with the credentials for {noted_uri}")
    return uri


def _log_notes(tracker: Tracker, sweep: tuple[str, ...], notes: dict[Path, Any]) -> int:
    parent = tracker.open_parent(sweep[0], sweep[1], reuse=True) if sweep else None
    logged, count = tracker.finished_children(parent) or {}, 0
    for folder, note in notes.items():
        result = load_result(folder)
        # A command can die after closing a run and before removing its note.
        if note["slot"] not in logged and not tracker.has_finished(result.run_id):
            if run_id := tracker.open_run(note["name"], note["slot"], parent, note["tags"]):
                set_run_id(folder, run_id)
                tracker.log(run_id, record_of(result), artifacts(folder))
                tracker.close(run_id, "FINISHED")
                if sweep:
                    logged[note["slot"]] = run_id
            count += 1
        if tracker.lost:
            raise InputError(f"sync: tracking to {tracker.uri} failed: {tracker.lost}")
        remove_note(folder)
    if parent:
        tracker.close(parent, "FINISHED")
    return count
