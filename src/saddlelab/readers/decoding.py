"""The text of a file, whichever encoding it was saved in."""

import codecs
import re
from pathlib import Path

from saddlelab.errors import InputError
from saddlelab.readers.limits import check_text_size

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: Path) -> str:
    """The file's text, with no byte-order mark and with every line ended by a line feed."""
    check_text_size(path.name, path.stat().st_size)
    content = path.read_bytes()
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path.name} is damaged {encoding.upper()}; save it again") from None
        text = content.decode("utf-8", errors="replace")
        # Code pages agree on digits and delimiters, so a wrong guess garbles only names.
        if not _is_mostly_utf8(text):
            text = content.decode("cp1252", errors="replace")
    # DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if _CONTROL_CHARACTER.search(text):
        raise InputError(f"{path.name} is not a text file; check that its extension is right")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _is_mostly_utf8(text: str) -> bool:
    """Whether the bytes that failed to decode are strays among sound accented letters."""
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return beyond_ascii >= 2 * text.count("\ufffd")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by the zero byte beside each ASCII character.
    start = content[:4096]
    for zeros_at, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[zeros_at::2].count(0) > len(start) / 4:
            return encoding
    return "utf-8"
