"""Decodes text files as people save them, and reports the faults in them by line."""

import codecs
import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from .._support.files import PathLike
from .._support.reporting import some_of, warn

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\x1f\x8b": "gzipped",
    b"\xd0\xcf\x11\xe0": "a workbook",
}
_MOST_LINES_LISTED = 20


def _unicode_encoding(content: bytes) -> str:
    """Returns the encoding that a byte-order mark names or, without one, that the share of zero bytes suggests."""
    for mark, name in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return name
    head = content[:400]
    if head.count(0) <= len(head) // 3:
        return "utf-8"
    bits = 32 if head.count(0) > 0.7 * len(head) else 16
    order = "le" if head[1::2].count(0) > head[::2].count(0) else "be"
    return f"utf-{bits}-{order}"


class Source:
    """Holds a file's lines, and collects the faults that a reader finds in them. Line numbers count from 1."""

    def __init__(self, path: PathLike, errors: str = "raise", encoding: str | None = None) -> None:
        if errors not in ("raise", "skip"):
            raise ValueError(f"errors must be 'raise' or 'skip', not {errors!r}.")
        self.path = path
        self.skips_faults = errors == "skip"
        self.is_encoding_guessed = False  # True if the file is not Unicode, and was read as cp1252
        self._skipped: dict[int, str] = {}
        text = self._decoded(Path(path).read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        self.lines = text.replace("\n\ufeff", "\n").split("\n")

    def _decoded(self, content: bytes, encoding: str | None) -> str:
        for signature, kind in _BINARY_SIGNATURES.items():
            if content.startswith(signature):
                raise self.error(1, f"the file is {kind}, not text; unpack it or save it as CSV")
        tried = encoding or _unicode_encoding(content)
        try:
            return content.decode(tried)
        except UnicodeDecodeError as error:
            if encoding is not None or tried != "utf-8":
                line = content[: error.start].decode(tried, "replace").count("\n") + 1
                raise self.error(line, f"the text is not {tried}") from None
        self.is_encoding_guessed = True
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")

    def error(self, line: int, cause: str) -> ValueError:
        """Returns an error that names the file, the line and the cause."""
        return ValueError(f"{self.path}, line {line}: {cause}.")

    def fault(self, line: int, cause: str) -> None:
        """Reports a faulty record. This raises unless faults are skipped, and then the caller leaves the record out."""
        if not self.skips_faults:
            raise self.error(line, cause) from None
        self._skipped.setdefault(line, cause)

    @contextlib.contextmanager
    def record(self, line: int) -> Iterator[None]:
        """Reports a `ValueError` that is raised within as a fault of the record on that line."""
        try:
            yield
        except ValueError as error:
            self.fault(line, str(error))

    def warn(self, message: str) -> None:
        warn(f"{self.path}: {message}.", UserWarning)

    def warn_of_lines(self, message: str, lines: list[int]) -> None:
        """Warns with the message and the line numbers, if there are any."""
        if lines:
            self.warn(f"{message}, on line {_listed_lines(lines)}")

    def check_labels(self, labels: Iterable[str]) -> None:
        """Warns, once for the file, if the encoding was guessed and the labels depend on it."""
        if self.is_encoding_guessed and not all(label.isascii() for label in labels):
            self.is_encoding_guessed = False
            self.warn("the labels are not Unicode, and were read as cp1252. If that is wrong, pass encoding=")

    def finish(self, records: int, kind: str) -> None:
        """Raises if no records of that kind are left after reading, and else warns of those that were skipped."""
        lines = sorted(self._skipped)
        if not lines:
            if records == 0:
                raise self.error(len(self.lines), f"there are no {kind}")
            return
        cause = self._skipped[lines[0]]
        if records == 0:
            raise self.error(lines[0], f"none of the {kind} can be read: {cause}")
        self.warn(f"skipped {counted(len(lines), 'fault')}, on line {_listed_lines(lines)}. On the first, {cause}")


def _listed_lines(lines: list[int]) -> str:
    return some_of(lines[:_MOST_LINES_LISTED], len(lines))


def shown(text: str) -> str:
    """Returns a file's text in quotes for a message, shortened if it is long."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(texts: Iterable[str]) -> str:
    """Returns several of a file's names in quotes for a message."""
    names = list(texts)
    return some_of([shown(name) for name in names[:100]], len(names))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
