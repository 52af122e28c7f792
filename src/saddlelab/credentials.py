"""Keeps the credentials of a URI out of everything that is printed or stored.

A URI is concealed as it comes in, travels through configs in that form, and is revealed only
to open a connection.
"""

import logging
import os
import re
from typing import Any
from urllib.parse import unquote

_USER = re.compile(r"(?<=://)(?!/)(\S+)(?=@)")
_QUERY = re.compile(r"([?&;]\w*(?:password|passwd|pwd|token|secret|key)=)([^&;\s'\"]+)", re.I)
_SECRET_NAME = re.compile(r"(PASSWORD|PASSWD|_PASS|TOKEN|SECRET|API_KEY|ACCESS_KEY)$", re.I)
_MASK = "***"
_real_uris: dict[str, str] = {}
_passwords: set[str] = set()
# For a URI such as http://me:secret@${oc.env:HOST}: how it will look, and what its masks hide.
_templates: dict[str, list[str]] = {}


def scrub(text: str) -> str:
    """`text` without credentials, for a message or a file."""
    text = _mask(text)
    for password in _passwords:
        text = re.sub(rf"(?<![\w.]){re.escape(password)}(?![\w.])", _MASK, text)
    return text


def conceal(value: Any) -> Any:
    """`value` with each URI in it masked, in a way that `reveal` can undo."""
    if isinstance(value, dict):
        return {key: conceal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [conceal(item) for item in value]
    if not isinstance(value, str) or "://" not in value:
        return value
    hidden = [*_USER.findall(value), *(secret for _, secret in _QUERY.findall(value))]
    if any("${" in part for part in hidden):  # concealed later, once it is resolved
        return value
    masked = _mask(value)
    if masked != value:
        _real_uris[masked] = value
        if "${" in value:
            _templates[_pattern(masked)] = hidden
        found = [user.partition(":")[2] for user in _USER.findall(value)]
        found += [secret for _, secret in _QUERY.findall(value)]
        # A very short one would blank out ordinary words and numbers.
        _passwords.update(form for p in found for form in (p, unquote(p)) if len(form) > 5)
    return masked


def reveal(uri: str) -> str:
    if uri in _real_uris:
        return _real_uris[uri]
    for pattern, hidden in _templates.items():
        if uri.count(_MASK) == len(hidden) and re.fullmatch(pattern, uri):
            return "".join(a + b for a, b in zip(uri.split(_MASK), [*hidden, ""], strict=True))
    return uri


def _pattern(template: str) -> str:
    """Matches what the URI in `template` may resolve to."""
    head, _, rest = template.partition("://")
    scheme = re.split(r"[^\w+]", head)[-1]
    *parts, last = re.split(r"\$\{[^}]*\}", f"{scheme}://{rest}")
    return ".*".join(re.escape(part) for part in [*parts, last.rstrip("}'\"")])


def hide_secret_variables() -> None:
    """A config may take a password from the environment, and put it anywhere."""
    _passwords.update(v for k, v in os.environ.items() if _SECRET_NAME.search(k) and len(v) > 5)


def scrub_log_records() -> None:
    """Libraries quote URIs in their own warnings."""
    make_record = logging.getLogRecordFactory()

    def make_clean_record(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = make_record(*args, **kwargs)
        if _real_uris:
            record.msg, record.args = scrub(record.getMessage()), None
            if record.exc_info:
                record.exc_text = scrub(logging.Formatter().formatException(record.exc_info))
        return record

    logging.setLogRecordFactory(make_clean_record)


def _mask(text: str) -> str:
    return _QUERY.sub(rf"\1{_MASK}", _USER.sub(_MASK, text))
