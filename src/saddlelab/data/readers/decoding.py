"""The text of a file, whichever encoding it was saved in, and the format that it shows."""

import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE, BOM_UTF32_BE, BOM_UTF32_LE
from collections.abc import Iterator
from io import TextIOWrapper
from itertools import islice

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.limits import check_bytes
from saddlelab.data.readers.sources import Source

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {"utf-32": (BOM_UTF32_LE, BOM_UTF32_BE), "utf-16": (BOM_UTF16_LE, BOM_UTF16_BE)}
_CODE_PAGES = "cp1251 koi8_r cp866 cp932 euc_jp gb2312 cp950 euc_kr cp1253 cp1255 cp1256 cp874"
# Western words have their accents among plain letters.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|(?<![A-Za-z])[\x80-\xff]{2,}(?![A-Za-z])|[\x81-\x83]")
_CONTROL_CHARACTERS = [chr(code) for code in (*range(9), *range(14, 32))]
_FIRST_BLOCK, _BLOCK, _LAST_LINES = 50_000, 1_000_000, 100
# Once glibc has freed this much at a time, it reuses the memory of blocks instead of mapping more.
_SCAN = 16_000_000
_SIGNATURES = {
    "mtx": r"\s*%%MatrixMarket",
    "nfg": r"\s*NFG\s+1\s",
    "arff": r"(?i)(?:\s*+[%#].*+)*+\s*@(relation|attribute)\s",
}
_LIBSVM_LINE = re.compile(r"\s*[-+\d.,eE]++(\s+qid:\S+)?(\s+\d+:[^\s:]+)+\s*")
_TIMES_OF_DAY = re.compile(r"\s*\S*(\s+[0-2]?\d:[0-5]\d)+\s*")


class Text:
    def __init__(self, source: Source) -> None:
        check_bytes(source.name, source.size)
        self._source, self.name, self.account = source, source.name, source.account
        self._is_checked = False
        self._encoding = _marked_encoding(source.start(4096)) or _guessed_encoding(source)
        with self._open() as stream:
            self.start = self._cleaned(stream.read(_FIRST_BLOCK))
        self.format = _format(self.start) or source.format

    def _open(self) -> TextIOWrapper:
        # A byte that fails to decode is spelled out, so that different names stay different.
        errors = "strict" if self._encoding.startswith(("utf-16", "utf-32")) else "backslashreplace"
        return TextIOWrapper(self._source.open(), self._encoding, errors)

    def starts_with_a_line_over(self, length: int) -> bool:
        with self._open() as stream:
            return len(stream.readline(length + 1)) > length

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Whole lines, and the number of the first. The first and last blocks are short."""
        with self._open() as stream:
            number, held, size = 1, "", _FIRST_BLOCK
            while more := stream.read(size) + "".join(islice(stream, 2 * _LAST_LINES)):
                text = held + self._cleaned(more)
                cut = len(text) if number == 1 and len(more) < size else _cut(text)
                block, held, size = text[:cut], text[cut:], _BLOCK
                yield number, block
                number += count_lines(block)
            if held:
                yield number, held
        self._is_checked = True

    def whole(self) -> str:
        return "".join(block for _, block in self.blocks())

    def _cleaned(self, text: str) -> str:
        # DOS tools end a file with Ctrl-Z.
        text = text.replace("\ufeff", "").rstrip("\x1a")
        if not self._is_checked and any(character in text for character in _CONTROL_CHARACTERS):
            raise InputError(f"{self.name} is not a text file, nor in a known format")
        return text if text.endswith("\n") else text + "\n"


def count_lines(block: str) -> int:
    """Several times as fast as str.count."""
    return int(np.count_nonzero(np.frombuffer(block.encode(), np.uint8) == ord("\n")))


def _cut(text: str) -> int:
    """A place before the last lines, and if possible outside quotes."""
    lengths = [len(part) + 1 for part in text.rsplit("\n", _LAST_LINES)[:-1]]
    cut, quotes, quoted = 0, 0, '"' in text
    for length in lengths:
        quotes += text.count('"', cut, cut + length) if quoted else 0
        cut += length
        if quotes % 2 == 0:
            return cut
    return lengths[0]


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


def _guessed_encoding(source: Source) -> str:
    with source.open() as stream:
        while (block := stream.read(_SCAN) + stream.readline(_SCAN)) and _is_utf8(block):
            pass
    if not block:
        return "utf-8"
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


def _is_utf8(content: bytes) -> bool:
    return content.isascii() or content.decode(errors="ignore").encode() == content
