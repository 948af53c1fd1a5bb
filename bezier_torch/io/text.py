"""Text files as people save them, and the faults in them."""

import codecs
import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from .._support.files import PathLike
from .._support.reporting import some_of, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = {b"PK\x03\x04": "a zip archive or a workbook", b"\x1f\x8b": "gzipped", b"\xd0\xcf\x11\xe0": "a workbook"}
_LISTED = 20  # lines in a warning


def _unicode_form(content: bytes) -> str:
    if marked := next((name for mark, name in _MARKS if content.startswith(mark)), None):
        return marked
    head = content[:400]
    if head.count(0) <= len(head) // 3:
        return "utf-8"
    order = "le" if head[1::2].count(0) > head[::2].count(0) else "be"
    return f"utf-{32 if head.count(0) > 0.7 * len(head) else 16}-{order}"


class Source:
    """A file's lines, which count from 1, and what has been wrong with them."""

    def __init__(self, path: PathLike, errors: str = "raise", encoding: str | None = None) -> None:
        if errors not in ("raise", "skip"):
            raise ValueError(f"errors must be 'raise' or 'skip', not {errors!r}.")
        self.path, self.skips, self._skipped = path, errors == "skip", dict[int, str]()
        self.is_guessed = False  # whether it is no Unicode, and has been taken for Windows' western code page
        text = self._decoded(Path(path).read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        self.lines = text.replace("\n\ufeff", "\n").split("\n")

    def _decoded(self, content: bytes, encoding: str | None) -> str:
        if kind := next((name for mark, name in _PACKED.items() if content.startswith(mark)), None):
            raise self.error(1, f"the file is {kind}, not text; unpack it or save it as CSV")
        form = encoding or _unicode_form(content)
        try:
            return content.decode(form)
        except UnicodeDecodeError as error:
            if encoding is not None or form != "utf-8":
                line = content[: error.start].decode(form, "replace").count("\n") + 1
                raise self.error(line, f"the text is not {form}") from None
        self.is_guessed = True
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")

    def error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {cause}.")

    def fault(self, line: int, cause: str) -> None:
        """Of one record, which the caller leaves out if this returns."""
        if not self.skips:
            raise self.error(line, cause) from None
        self._skipped.setdefault(line, cause)

    @contextlib.contextmanager
    def record(self, line: int) -> Iterator[None]:
        """Turns a `ValueError` with a cause into a fault."""
        try:
            yield
        except ValueError as error:
            self.fault(line, str(error))

    def warn(self, message: str) -> None:
        warn(f"{self.path}: {message}.", UserWarning)

    def warn_of_lines(self, message: str, lines: list[int]) -> None:
        if lines:
            self.warn(f"{message}, on line {some_of(lines[:_LISTED], len(lines))}")

    def check_labels(self, labels: Iterable[str]) -> None:
        if self.is_guessed and not all(label.isascii() for label in labels):
            self.is_guessed = False
            self.warn("the labels are not Unicode, and were read as cp1252. If that is wrong, pass encoding=")

    def finish(self, records: int, kind: str) -> None:
        """Once all is read, with so many records left."""
        lines = sorted(self._skipped)
        if records == 0:
            cause = f"none of the {kind} can be read: {self._skipped[lines[0]]}" if lines else f"there are no {kind}"
            raise self.error(lines[0] if lines else len(self.lines), cause)
        if lines:
            listed = some_of(lines[:_LISTED], len(lines))
            self.warn(
                f"skipped {counted(len(lines), 'fault')}, on line {listed}. On the first, {self._skipped[lines[0]]}"
            )


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
