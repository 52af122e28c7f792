"""The text of a file, whichever encoding it was saved in, and the format that it shows."""

import re
from codecs import (
    BOM_UTF8,
    BOM_UTF16_BE,
    BOM_UTF16_LE,
    BOM_UTF32_BE,
    BOM_UTF32_LE,
    getincrementaldecoder,
)
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from itertools import islice
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.limits import check_bytes
from saddlelab.data.readers.records import in_threads
from saddlelab.data.readers.sources import Source

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {"utf-32": (BOM_UTF32_LE, BOM_UTF32_BE), "utf-16": (BOM_UTF16_LE, BOM_UTF16_BE)}
_CODE_PAGES = "cp1251 koi8_r cp866 cp932 euc_jp gb2312 cp950 euc_kr cp1253 cp1255 cp1256 cp874"
# Western words have their accents among plain letters.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|(?<![A-Za-z])[\x80-\xff]{2,}(?![A-Za-z])|[\x81-\x83]")
_FIRST_BLOCK, _BLOCK, _SCAN = 50_000, 1_000_000, 8_000_000
_LATER_BYTES = bytes(range(0x80, 0xC0))  # of a character
_SIGNATURES = {
    "mtx": r"(?i)\s*%%MatrixMarket",
    "nfg": r"\s*NFG\s+1\s",
    "arff": r"(?i)(?:\s*+[%#].*+)*+\s*@(relation|attribute)\s",
}
_LIBSVM_LINE = re.compile(r"\s*[-+\d.,eE]++(\s+qid:\S+)?(\s+\d+:[^\s:]+)+\s*")
_TIMES_OF_DAY = re.compile(r"\s*\S*(\s+[0-2]?\d:[0-5]\d)+\s*")


class Text:
    """A file as UTF-8. Its line ends are kept, since one may be inside a cell."""

    def __init__(self, source: Source) -> None:
        check_bytes(source.name, source.size)
        self.name, self.account = source.name, source.account
        self._open, self.size, self.has_quotes = source.open, source.size, False
        if (starts := self._line_starts()) is None:
            content = _as_utf8(source.start(source.size), source)
            self._open, self.size = partial(BytesIO, content), len(content)
            if (starts := self._line_starts()) is None:
                raise InputError(f"{self.name} is not a text file, nor in a known format")
        self._starts, self.lines = starts, len(starts) - int(starts[-1] == self.size)
        first = self.between(self.start_of(1), _FIRST_BLOCK)
        self.start = _as_lines(first.decode(errors="ignore"))
        is_stated = source.account.options.sep is not None
        self.format = (None if is_stated else _format(self.start)) or source.format

    def _line_starts(self) -> np.ndarray | None:
        """None unless it is plain UTF-8, which is then never held in memory as a whole."""
        head = self.between(0, _FIRST_BLOCK)
        if b"\r" in head and b"\n" not in head:
            return None
        first = len(BOM_UTF8) * head.startswith(BOM_UTF8)
        ends = list(in_threads(self._line_ends, range(first, self.size, _BLOCK)))
        return (
            None
            if any(own is None for own in ends)
            else np.concatenate([[first], *ends], dtype=np.int32)
        )

    def _line_ends(self, first: int) -> Any:
        block = self.between(first, first + _BLOCK + 3)  # with the rest of its last character
        codes = np.frombuffer(block, np.uint8)[:_BLOCK]
        found = codes[places := np.flatnonzero(codes < ord(" "))]
        if ((found < ord("\t")) | (found > ord("\r"))).any():
            return None
        if codes.max() > 127 and not self._is_utf8(block, first):
            return None
        if b'"' in block:
            self.has_quotes = True
        return (first + 1 + places[found == ord("\n")]).astype(np.int32)

    def _is_utf8(self, block: bytes, first: int) -> bool:
        """A character may be cut at either end, but for the file's own ends."""
        whole = block.lstrip(_LATER_BYTES) if first >= _BLOCK else block
        try:
            text = getincrementaldecoder("utf-8")().decode(whole, first + len(block) == self.size)
        except UnicodeDecodeError:
            return False
        return "\ufeff" not in text and len(block) - len(whole) < 4

    def between(self, start: int, end: int) -> bytes:
        with self._open() as stream:
            stream.seek(start)
            return stream.read(max(min(end, self.size) - start, 0))

    def start_of(self, line: int) -> int:
        """Its place among the bytes. Lines count from 1."""
        return int(self._starts[max(line, 1) - 1]) if line <= self.lines else self.size

    def line_at(self, place: int) -> int:
        return int(self._starts.searchsorted(np.int32(place), "right"))

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Whole lines, and the number of the first. The first block is short."""
        line, size = 1, _FIRST_BLOCK
        while line <= self.lines:
            following = self.line_at(self.start_of(line) + size) + 1
            block = self.between(self.start_of(line), self.start_of(following))
            yield line, _as_lines(block.decode())
            line, size = following, _BLOCK

    def whole(self) -> str:
        return _as_lines(self.between(self.start_of(1), self.size).decode())


def _as_lines(text: str) -> str:
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text if text.endswith("\n") else text + "\n"


def _as_utf8(content: bytes, source: Source) -> bytes:
    encoding = _marked_encoding(content[:4096]) or _guessed_encoding(content, source)
    if encoding:
        # A byte that fails to decode is spelled out, so that different names stay different.
        errors = "strict" if encoding.startswith(("utf-16", "utf-32")) else "backslashreplace"
        content = content.decode(encoding, errors).encode()
    content = content.replace(BOM_UTF8, b"")
    if content.find(b"\r", 0, _FIRST_BLOCK) >= 0 and content.find(b"\n", 0, _FIRST_BLOCK) < 0:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a")  # with which DOS tools end a file


def _format(start: str) -> str | None:
    for name, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return name
    lines = [line.partition("#")[0] for line in start.split("\n")]
    # A lone label is a row of zeros. A long line is judged by its start.
    lines = [" ".join(line[:1000].split()[:9]) for line in lines if ":" in line or line[9:]]
    fitting = [line for line in lines if _LIBSVM_LINE.fullmatch(line)]
    is_libsvm = 2 * len(fitting) > len(lines) and not all(map(_TIMES_OF_DAY.fullmatch, fitting))
    return "libsvm" if is_libsvm else None


def _marked_encoding(start: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if start.startswith(marks):
            return encoding
    # UTF-16 without a mark shows itself by the zero byte beside each ASCII character.
    for zeros_at, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[zeros_at::2].count(0) > len(start) / 4:
            return encoding
    return None


def _guessed_encoding(content: bytes, source: Source) -> str | None:
    """None for sound UTF-8."""
    try:
        if content.isascii() or content.decode():
            return None
    except UnicodeDecodeError as error:
        block = content[max(error.start - _SCAN, 0) : error.start + _SCAN]
    foreign = (line for line in block.splitlines() if not line.isascii())
    sample = b"\n".join(islice(foreign, 1000))[:50_000]
    text = sample.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f]", text)) >= 3 * text.count("\ufffd"):
        source.account.form.append("UTF-8 with stray bytes")
        return "utf-8"
    # Code pages agree on digits and delimiters, so a wrong guess garbles only names.
    encoding = "cp1252"
    if _NOT_WESTERN.search(sample):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_CODE_PAGES.split()).best()
        # A few words are often too little to go by. Cyrillic is then the likeliest.
        encoding = best.encoding if best else "cp1251"
        word = re.search(r"\w*[^\0-\x7f]+\w*", sample.decode(encoding, "replace"))
        source.account.doubts.append(
            f"which is not UTF-8, was read in the encoding {encoding}. If "
            f"{word[0][:20] if word else ''!r} is garbled, save the file as UTF-8"
        )
    source.account.form.append(f"encoding guessed as {encoding}")
    return encoding
