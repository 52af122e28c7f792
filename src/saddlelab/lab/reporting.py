"""Reads back what was tracked or saved: for `saddlelab.load`, and as a report."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from saddlelab.core.errors import InputError, check_choice
from saddlelab.lab.job import distinct
from saddlelab.report.comparison import Comparison, Sweep
from saddlelab.report.leaderboard import STANDINGS, Leaderboard
from saddlelab.report.overview import HEADERS, row
from saddlelab.report.result import Result, focused, load_result
from saddlelab.report.series import Series
from saddlelab.report.tables import save_tables
from saddlelab.report.tuning import SUMMARY, TRIALS, Tuning
from saddlelab.results.index import INDEX, read_index
from saddlelab.tracking.location import tracking_uri
from saddlelab.tracking.selection import Reader, Selection

log = logging.getLogger(__name__)

_MAX_WARNINGS = 5


def load(
    source: str | Path | None = None,
    *,
    experiment: str | None = None,
    filter: str | None = None,
    uri: str | None = None,
) -> Any:
    """The `Result`, `Comparison`, `Tuning` or `Leaderboard` that a folder or a tracked run holds.

    `source` is a folder, a run's id or a sweep's name. Without it, the runs that `saddlelab report`
    would show come back as one `Comparison`. A loaded `Tuning` has no `best` and no `study`.
    """
    folder = Path(source or "").expanduser()
    if source and not (experiment or filter or uri):
        if (folder / INDEX).exists():
            kind, places, run_id = read_index(folder)
            return _sweep(kind, folder, {n: load_result(p) for n, p in places.items()}, run_id)
        if isinstance(source, Path) or (folder / "result.json").exists() or folder.is_file():
            return load_result(folder)
    reader = Reader(tracking_uri(uri, Path.cwd()))
    if source and (run := reader.job(str(source))):
        return reader.result(run)
    try:
        selection = _select(reader, experiment, [str(source)] if source else [], filter)
    except InputError as error:  # which speaks of the command's flags
        words = str(error).replace("--parent: no sweep", "load: no folder, run or sweep")
        raise InputError(words.replace("--", "")) from None
    names, results = zip(*selection.labelled(), strict=True)
    labelled = dict(zip(distinct(names), results, strict=True))
    if filter or not selection.parents:
        return Comparison(labelled)
    with reader.artifacts(selection.parents[0], [SUMMARY, TRIALS, STANDINGS]) as folder:
        marks = {"tuning": SUMMARY, "leaderboard": STANDINGS}
        kind = next((kind for kind, file in marks.items() if (folder / file).exists()), "")
        # A search that was extended has had several winners, of which the last one counts.
        by_name = dict(selection.runs) if kind else labelled
        return _sweep(kind, folder, by_name, selection.parents[0].info.run_id)


def _sweep(kind: str, folder: Path, results: Mapping[str, Result], run_id: str | None) -> Sweep:
    read = {"tuning": Tuning.read, "leaderboard": Leaderboard.read}.get(kind)
    sweep = read(folder, results) if read else Comparison(results)
    sweep.run_id = run_id
    return sweep


def _select(
    reader: Reader, experiment: str | None, parents: Sequence[str], condition: str | None
) -> Selection:
    selection = reader.select(experiment, parents, condition)
    for message in selection.unreadable[:_MAX_WARNINGS]:
        log.warning("%s", message)
    if not selection.runs:
        why = selection.omissions()
        raise InputError(f"No runs to report in {selection.subject}. {why}".strip())
    return selection


def report(out: Path, metric: str | None, output: str | None, **flags: Any) -> str:
    """Writes a page, figures and tables, and says what they hold. `flags` are the command's."""
    from saddlelab.report.figure import save_comparison
    from saddlelab.report.look import Look
    from saddlelab.report.page import save_page

    uri, *selectors = (flags.pop(key) for key in ("uri", "experiment", "parent", "condition"))
    look = Look.of(flags | {key: dict(flags[key]) for key in ("labels", "colors")})
    if (out := out.expanduser()).exists() and not out.is_dir():
        raise InputError(f"--out: {out} is a file; name a folder")
    selection = _select(Reader(tracking_uri(uri, Path.cwd())), *selectors)
    _keep_those_with(selection, metric, output)
    series = [focused(Series(*pair), metric, output) for pair in selection.labelled()]
    note = f"Reported {len(series)} run{'s' * (len(series) > 1)}. {selection.omissions()}".strip()
    notes = [note, *([f"Output: {output}."] if output else [])]
    figures = save_comparison(series, out / "curves", look)
    page = save_page(out / "index.html", series, title=selection.subject, notes=notes, x=look.x)
    tables = save_tables(out / "table", HEADERS, [row(one) for one in series])
    files = {"Page:": [page], "Figures:": figures, "Tables:": tables}
    return "\n".join([note, *(f"{k:<9}{', '.join(map(str, paths))}" for k, paths in files.items())])


def _keep_those_with(selection: Selection, metric: str | None, output: str | None) -> None:
    """The runs without this curve count as left out."""
    runs = selection.runs
    if output:
        check_choice("--output", output, {name for _, result in runs for name in result.curves})
    offered = [result.curves.get(output or result.main_output, {}) for _, result in runs]
    pairs = zip(runs, offered, strict=True)
    selection.runs = [run for run, own in pairs if (metric or run[1].main_metric) in own]
    if not selection.runs:
        check_choice("--metric", metric, {name for own in offered for name in own})
    selection.left_out["without that metric or output"] += len(runs) - len(selection.runs)
