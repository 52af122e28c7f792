"""Reads back what was tracked or saved: for `saddlelab.load`, and as a report."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from saddlelab.core.errors import InputError, check_choice
from saddlelab.lab.job import distinct
from saddlelab.lab.recipe_files import copy_recipe
from saddlelab.report.comparison import Comparison, Sweep
from saddlelab.report.leaderboard import BOARD_FILES, STANDINGS, Leaderboard, save_report
from saddlelab.report.overview import save_overview
from saddlelab.report.result import Result, focused, load_result
from saddlelab.report.series import Series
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
    with reader.artifacts(
        selection.parents[0], [SUMMARY, TRIALS, STANDINGS, *BOARD_FILES]
    ) as folder:
        marks = {"tuning": SUMMARY, "leaderboard": STANDINGS}
        kind = next((kind for kind, file in marks.items() if (folder / file).exists()), "")
        # A search that was extended has had several winners, of which the last one counts.
        by_name = dict(selection.runs) if kind else labelled
        return _sweep(kind, folder, by_name, selection.parents[0].info.run_id)


def _sweep(kind: str, folder: Path, results: Mapping[str, Result], run_id: str | None) -> Sweep:
    read = {"tuning": Tuning.read, "leaderboard": Leaderboard.read}.get(kind)
    sweep = read(folder, results) if read else Comparison(results)
    sweep.run_id = run_id
    if isinstance(sweep, Leaderboard):
        sweep.recipe = partial(copy_recipe, folder.absolute())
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


def report(folder: Path | None, out: Path, against: str | None, **flags: Any) -> str:
    """Writes a page, figures and tables, and says what they hold. `flags` are the command's."""
    from saddlelab.report.figure import save_comparison
    from saddlelab.report.look import Look
    from saddlelab.report.page import save_page

    uri, *selectors = (flags.pop(key) for key in ("uri", "experiment", "parent", "condition"))
    metric, output = flags.pop("metric"), flags.pop("output")
    given = {
        k: dict(v) if k in ("labels", "colors") else v for k, v in flags.items() if v is not None
    }
    look = Look.of(given)
    if (out := out.expanduser()).exists() and not out.is_dir():
        raise InputError(f"--out: {out} is a file; name a folder")
    if folder and (uri or any(selectors)):
        raise InputError("report: takes a folder, or the flags that choose tracked runs, not both")
    loaded = load(folder) if folder else None
    if isinstance(loaded, Leaderboard):
        curve = {key: value for key, value in (("metric", metric), ("output", output)) if value}
        look.check_names(loaded.boards[0].methods)
        return _report_board(loaded, out, against, given | curve)
    if against:
        raise InputError("--against: is for a leaderboard, so name its folder")
    if loaded is None:
        selection = _select(Reader(tracking_uri(uri, Path.cwd())), *selectors)
        _keep_those_with(selection, metric, output)
        series = [Series(*pair) for pair in selection.labelled()]
        title, omissions = selection.subject, selection.omissions()
    else:
        is_one, title, omissions = isinstance(loaded, Result), str(folder), ""
        series = [Series.alone(loaded)] if is_one else Comparison(loaded.results).series()
    series = [focused(one, metric, output) for one in series]
    note = f"Reported {len(series)} run{'s' * (len(series) > 1)}. {omissions}".strip()
    notes = [note, *([f"Output: {output}."] if output else [])]
    figures = save_comparison(series, out / "curves", look)
    page = save_page(out / "index.html", series, title=title, notes=notes, x=look.x)
    return _listing([note], [page, *figures, *save_overview(out / "table", series)])


def _report_board(board: Leaderboard, out: Path, rival: str | None, look: dict[str, Any]) -> str:
    if rival:
        board.check_rival(rival)
    files = save_report(board, out, rival, **look)
    return _listing(board.sentences(rival), files)


def _listing(lines: Sequence[str], files: Sequence[Path]) -> str:
    kinds = {"Page:": [".html"], "Figures:": [".png", ".pdf"], "Tables:": [".csv", ".md", ".tex"]}
    found = {k: [str(file) for file in files if file.suffix in own] for k, own in kinds.items()}
    return "\n".join([*lines, *(f"{k:<9}{', '.join(own)}" for k, own in found.items() if own)])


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
