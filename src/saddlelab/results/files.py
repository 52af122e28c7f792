"""A job's result files: written, and read back whole."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from saddlelab.core.errors import InputError
from saddlelab.core.scales import Scale
from saddlelab.engine.recording import Recording
from saddlelab.results.atomic import atomic_path, write_json

FORMAT = 1
RESULT_FILES = ("result.json", "curves.parquet", "final.npz")
_SUMMARY, _CURVES, _POINTS = RESULT_FILES
# Each is a field of the result, and has a file if the run kept any.
_OPTIONAL = {"paths": "paths.npz", "buffers": "buffers.npz", "estimates": "estimates.npz"}
_FORMAT_KEY = b"saddlelab.format"


def save_result(folder: Path, result: Recording, mlflow_run_id: str | None = None) -> None:
    """result.json goes last, so it vouches for the other files."""
    _write_curves(folder / _CURVES, curves_table(result))
    _write_arrays(folder / _POINTS, result.points)
    kept = [name for name in _OPTIONAL if getattr(result, name)]
    for name in kept:
        _write_arrays(folder / _OPTIONAL[name], getattr(result, name))
    summary = {
        "format": FORMAT,
        "status": result.status,
        "config": result.config,
        "final": result.final,
        "diverged_seeds": result.diverged_seeds,
        "oracle_calls": result.oracle_calls,
        "engine_seconds": result.engine_seconds,
        "mlflow_run_id": mlflow_run_id,
        "seeds": result.seeds,
        "steps": result.steps[-1],
        "main_output": result.main_output,
        "main_metric": result.main_metric,
        "slope": result.slope(),
        "jacobian_products": result.jacobian_products,
        "notes": result.notes,
        "metrics": {name: scale._asdict() for name, scale in result.scales.items()},
        "kept": kept,
        "step_seconds": result.step_seconds,
        "batch_size": result.batch_size,
    }
    write_json(folder / _SUMMARY, summary)


def save_failure(folder: Path, config: dict[str, Any], message: str) -> None:
    """Record a job that ended in an error."""
    summary = {
        "format": FORMAT,
        "status": "failed",
        "config": config,
        "final": {},
        "diverged_seeds": [],
        "oracle_calls": 0,
        "engine_seconds": 0.0,
        "mlflow_run_id": None,
        "error": message,
    }
    write_json(folder / _SUMMARY, summary)


def set_run_id(folder: Path, run_id: str | None) -> None:
    path = folder / _SUMMARY
    write_json(path, read_versioned(path) | {"mlflow_run_id": run_id})


def companions(folder: Path) -> list[str]:
    """The files that this folder's result.json vouches for."""
    summary = read_versioned(folder / _SUMMARY)
    return [_CURVES, _POINTS, *_optional_files(summary).values()]


def _optional_files(summary: dict[str, Any]) -> dict[str, str]:
    return {name: file for name, file in _OPTIONAL.items() if name in (summary.get("kept") or ())}


def read_result(path: str | Path) -> tuple[Recording, str | None]:
    """A job's result and its MLflow run, from its folder or from the path of its result.json."""
    path = Path(path).expanduser()
    if path.is_dir():
        path = path / _SUMMARY
    elif path.name in (*RESULT_FILES, *_OPTIONAL.values()):
        path = path.with_name(_SUMMARY)
    summary = read_versioned(path)
    if summary.get("status") == "failed":
        raise InputError(f"{path}: the job failed, so it has no result: {summary.get('error')}")
    with reading(path.with_name(_CURVES)) as file:
        seeds, steps, calls, curves = _read_curves(file)
    with reading(path.with_name(_POINTS)) as file:
        points = _read_arrays(file)
        if any(x.ndim != 2 for x in points.values()):
            raise ValueError("an array is not of shape [seeds, n]")
    kept = {}
    for name, optional in _optional_files(summary).items():
        with reading(path.with_name(optional)) as file:
            kept[name] = _read_arrays(file)
    with reading(path):
        result = Recording(
            status=summary["status"],
            seeds=list(summary["seeds"]),
            steps=steps,
            calls=calls,
            curves=curves,
            points=points,
            main_output=summary["main_output"],
            main_metric=summary["main_metric"],
            diverged_seeds=list(summary["diverged_seeds"]),
            jacobian_products=int(summary["jacobian_products"]),
            engine_seconds=float(summary["engine_seconds"]),
            config=dict(summary["config"]),
            notes=dict(summary["notes"]),
            scales={
                name: Scale(said["higher_is_better"], said["log"])
                for name, said in summary.get("metrics", {}).items()
            },
            step_seconds=np.array(s, float) if (s := summary.get("step_seconds")) else None,
            batch_size=int(summary.get("batch_size", 1)),
            **kept,
        )
        if (
            (result.seeds, summary["steps"]) != (seeds, steps[-1])
            or len(result.seconds) != len(steps)
            or result.main_metric not in curves.get(result.main_output, {})
            or any(len(x) != len(seeds) for own in (points, *kept.values()) for x in own.values())
            or any(x.shape[:-1] != (len(seeds), len(steps)) for x in result.paths.values())
        ):
            raise InputError(f"{path.parent}: its result files are not from the same run")
    return result, summary.get("mlflow_run_id")


@contextmanager
def reading(path: Path) -> Iterator[Path]:
    """Turn whatever goes wrong with this file into a message that names it."""
    try:
        yield path
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file") from None
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except KeyError as error:
        raise InputError(f"{path}: damaged: {error} is missing") from error
    except Exception as error:  # each parser has its own family of errors
        raise InputError(f"{path}: damaged: {error}") from error


def check_format(path: Path, version: object, newest: int = FORMAT) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: not a saddlelab result: it has no valid format version")
    if version > newest:
        raise InputError(
            f"{path}: written in format {version}, which is newer than this saddlelab reads "
            f"(format {newest}). Upgrade saddlelab."
        )


def read_versioned(path: Path, newest: int = FORMAT) -> dict[str, Any]:
    """One of our JSON or YAML files."""
    with reading(path):
        summary = (yaml.safe_load if path.suffix == ".yaml" else json.loads)(path.read_bytes())
    check_format(path, summary.get("format") if isinstance(summary, dict) else None, newest)
    return summary


def curves_table(result: Recording) -> pa.Table:
    """A row for each output, metric, seed and recorded step."""
    names = [(output, metric) for output, metrics in result.curves.items() for metric in metrics]
    values = np.array([result.curves[output][metric] for output, metric in names], np.float64)
    curve, seed, step = np.indices(values.shape).reshape(3, -1)
    columns = {
        "seed": _numbers(np.asarray(result.seeds, np.int64)[seed]),
        "step": _numbers(np.asarray(result.steps, np.int64)[step]),
        "oracle_calls": _numbers(np.asarray(result.calls, np.int64)[step]),
        "output": _words([output for output, _ in names], curve),
        "metric": _words([metric for _, metric in names], curve),
        "value": _numbers(values.ravel()),
    }
    metadata = {_FORMAT_KEY: str(FORMAT)}
    return pa.Table.from_arrays(list(columns.values()), list(columns), metadata=metadata)


def _write_curves(path: Path, table: pa.Table) -> None:
    keys = [name for name in table.column_names if name != "value"]
    with atomic_path(path) as new:
        pq.write_table(
            table, new, use_dictionary=keys, write_statistics=False, write_page_checksum=True
        )


# These two build on buffers because `pa.array` imports pandas, which costs more than 100 saves.
def _numbers(values: np.ndarray) -> pa.Array:
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])


def _words(words: list[str], rows: np.ndarray) -> pa.Array:
    encoded = [word.encode() for word in words]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(words), buffers).take(_numbers(rows))


def _read_curves(path: Path) -> tuple[list[int], np.ndarray, np.ndarray, dict[str, Any]]:
    with path.open("rb") as file:
        table = pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)
    check_format(path, int((table.schema.metadata or {}).get(_FORMAT_KEY, 0)))
    seed, step, calls, value = (
        np.from_dlpack(table[name].combine_chunks()).copy()
        for name in ("seed", "step", "oracle_calls", "value")
    )
    seeds, steps = list(dict.fromkeys(seed.tolist())), np.unique(step)
    shape = (-1, len(seeds), len(steps))
    if (step.reshape(shape) != steps).any() or (seed.reshape(shape).mT != seeds).any():
        raise ValueError("its rows are out of order")
    curves: dict[str, dict[str, np.ndarray]] = {}
    for index, curve in enumerate(value.reshape(shape)):
        output, metric = (table[name][index * curve.size].as_py() for name in ("output", "metric"))
        curves.setdefault(output, {})[metric] = curve
    return seeds, steps, calls[: len(steps)].copy(), curves


def _write_arrays(path: Path, points: dict[str, np.ndarray]) -> None:
    # Not `np.savez`, which would take an output named "file" for its own argument.
    with atomic_path(path) as new, zipfile.ZipFile(new, "w") as archive:
        for output, x in points.items():
            with archive.open(f"{output}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, x, allow_pickle=False)


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    points = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                x = np.lib.format.read_array(member, allow_pickle=False)
            if not x.ndim:
                raise ValueError(f"{name} has no row for each seed")
            points[name.removesuffix(".npy")] = x
    return points
