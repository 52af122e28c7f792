"""Reading large files, each time in a new process."""

import bz2
import gzip
import lzma
import statistics
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from record import parser_of, publish, table

# Arrow imports pandas when it is first used.
IMPORTS = {
    "pandas": "from pandas import read_csv as read",
    "numpy": "from numpy import loadtxt as read",
    "table": "import pandas; from saddlelab.data.readers.tables import read_table as read",
    "matrix": "from saddlelab.data.readers.matrices import read_array as read",
}
# A child's ru_maxrss starts at its parent's size, so the reading is done by a grandchild.
LAUNCHER = "import subprocess, sys; sys.exit(subprocess.call([sys.executable, *sys.argv[1:]]))"
TIMED = """
import resource, sys, time
began, refused = time.perf_counter(), False
try:
    read(sys.argv[1])
except ValueError as error:
    refused = "over the limit" in str(error) or sys.exit(error)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.perf_counter() - began, peak / (1e6 if sys.platform == "darwin" else 1e3), int(refused))
"""


def measure(path, readers, rounds):
    """For each reader: the median seconds, peak MB, and 1 if it refused. The readers take turns."""

    def once(reader):
        command = [sys.executable, "-c", LAUNCHER, "-c", IMPORTS[reader] + TIMED, path]
        return map(float, subprocess.check_output(command).split())

    runs = [[once(reader) for reader in readers] for _ in range(rounds)]
    return [
        [statistics.median(values) for values in zip(*own, strict=True)]
        for own in zip(*runs, strict=True)
    ]


def compare(name, path, readers, size):
    ours, theirs = measure(path, readers, max(1, round(11 * size)))
    assert not ours[2], f"{name} was refused"
    megabytes = round(path.stat().st_size / 1e6)
    return [name, megabytes, *ours[:2], readers[1], ours[0] / theirs[0], ours[1] / theirs[1]]


def tables(folder, size):
    random, path = np.random.default_rng(0), folder / "table.csv"
    full = pd.DataFrame(random.standard_normal((round(1e6 * size), 10))).add_prefix("x")
    short = full.round(4)
    for name, frame in {
        "10⁶ × 10, to 4 decimals": short,
        "at full precision": full,
        "with a text column": short.assign(x9=random.choice(["office", "farm", "mine"], len(full))),
        "with 1% missing": (gaps := short.mask(random.random(full.shape) < 0.01)),
        "with 1% written as NA": gaps,
        "all text": pd.DataFrame(random.choice(["office", "farm", "mine"], full.shape)).add_prefix(
            "x"
        ),
    }.items():
        frame.to_csv(path, index=False, na_rep="NA" if "NA" in name else "")
        yield compare(name, path, ("table", "pandas"), size)


def matrix(folder, size):
    side, path = round(2000 * size**0.5), folder / "matrix.txt"
    np.savetxt(path, np.random.default_rng(0).standard_normal((side, side)))
    return compare(f"a {side} × {side} matrix", path, ("matrix", "numpy"), size)


def files(options):
    """Reading files.

    Each file is read eleven times in new processes, in turn with `pandas.read_csv` or
    `numpy.loadtxt`, and the figures are medians. Times leave out imports, and memory is the
    process's peak. Both pandas and saddlelab read a long table on all cores. saddlelab makes
    Python's strings of a column of text, where pandas keeps Arrow's. A large matrix reads much
    faster from `.npy`.
    """
    rows = [*tables(options.folder, options.size), matrix(options.folder, options.size)]
    headers = ["File", "MB", "Seconds", "Peak MB", "Against", "Time over its", "Memory over its"]
    return table(rows, headers)


def write_long_sheet(path, rows):
    openpyxl.Workbook().save(path.with_suffix(".empty"))
    row = b"<row>" + b"<c><v>1.5</v></c>" * 100 + b"</row>"
    with (
        zipfile.ZipFile(path.with_suffix(".empty")) as empty,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book,
    ):
        for member in empty.namelist():
            sheet = b"<worksheet><sheetData>" + row * rows + b"</sheetData></worksheet>"
            book.writestr(member, sheet if "worksheets/" in member else empty.read(member))


def refusals(options):
    """Refusing files.

    These files are over a limit: three decompression bombs, a CSV and a sheet that are too long,
    and a LIBSVM file that is too wide.
    """
    folder, size, rows = options.folder, options.size, []
    lines = b"1.5,2.5,0\n" * 100_000
    contents = {
        "bomb.csv.gz": gzip.compress(lines) * 400,
        "bomb.csv.bz2": bz2.compress(lines) * 400,
        "bomb.csv.xz": lzma.compress(lines) * 400,
        "long.csv": lines * 21,
        "wide.libsvm": b"1 1:0.5 2:0.25\n" * round(1e6 * size) + b"-1 2000000000:1\n",
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    write_long_sheet(folder / "long.xlsx", max(6000, round(50_000 * size)))
    for name in (*contents, "long.xlsx"):
        reader = "matrix" if name.endswith("xlsx") else "table"
        [(seconds, _, refused)] = measure(folder / name, [reader], 1)
        assert refused, f"{name} was read"
        rows.append([f"`{name}`", seconds])
    return table(rows, ["File", "Seconds to refuse it"])


if __name__ == "__main__":
    parts = {"files": files, "refusals": refusals}
    options = parser_of(__doc__, parts).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        options.folder = Path(folder)
        publish(parts[options.part], options)
