"""Text files as people save them."""

import codecs
import os
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: str | os.PathLike[str], encoding: str | None = None) -> list[str]:
    """Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and splits at any line ending.

    Bytes that the encoding lacks become U+FFFD, so that callers can reject them where they matter.
    """
    content = Path(path).read_bytes()
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
        head = content[:400]
        if encoding == "utf-8" and head.count(0) > len(head) // 3:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return re.split(r"\r*\n|\r", content.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a"))
