"""From a file or standard input to lines of text, whatever the compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Generator
from contextlib import ExitStack
from typing import Any

from .._requests import InputError, quoted
from .rows import Report, RowError, has_undecoded_bytes

MAX_LINE_LENGTH = 100_000
_SNIFFED_BYTES = 512
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError)
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_FOREIGN_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"PAR1\x15": "a Parquet file",
}
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNMARKED_ENCODINGS = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}


def read_lines(
    path: str | os.PathLike[str], encoding: str | None, report: Report
) -> Generator[str, None, None]:
    """The lines of `path`, or of standard input for "-", with their line ends. A skipped one is empty."""
    row = 0
    with ExitStack() as stack:
        try:
            binary = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise InputError(f"cannot open it: {error.strerror}") from error
        try:
            text = stack.enter_context(_as_text(binary, encoding))
            while line := text.readline(MAX_LINE_LENGTH + 2):
                row += 1
                if len(line) > MAX_LINE_LENGTH and len(line.rstrip("\r\n")) > MAX_LINE_LENGTH:
                    report.bad_row(row, f"the line is longer than {MAX_LINE_LENGTH:,} characters")
                    while line and not line.endswith(("\n", "\r")):
                        line = text.readline(MAX_LINE_LENGTH)
                    line = "\n"
                if "\0" in line:
                    report.bad_row(row, "it holds a NUL byte, so the file is damaged or is not text")
                    line = "\n"
                # Files joined with cat have byte-order marks further down too.
                yield line.lstrip("\ufeff")
        except UnicodeError as error:
            cause = f"the text from here on is not valid in its encoding ({error}): check --encoding"
            raise RowError(row + 1, cause) from error
        except _READ_ERRORS as error:
            raise RowError(row + 1, f"the file is damaged or cut short: {error}") from error


def read_text(path: str | os.PathLike[str]) -> str:
    """A whole file that is not a trace, and whose lines may be long."""
    try:
        with open(path, "rb") as binary, _as_text(binary, None) as text:
            content = text.read().lstrip("\ufeff")
    except _READ_ERRORS as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', None) or error}") from error
    if has_undecoded_bytes(content):
        raise InputError("it is not valid UTF-8: save it in that encoding")
    return content


def _as_text(binary: Any, encoding: str | None) -> io.TextIOWrapper:
    head, binary = _peek(binary)
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, head):
            head, binary = _peek(decompress(binary))
            break
    for signature, description in _FOREIGN_FORMATS.items():
        if head.startswith(signature):
            raise InputError(f"it is {description}: unpack or export it as CSV, TSV or JSON Lines")
    try:
        return io.TextIOWrapper(binary, _encoding(head, encoding), errors="surrogateescape", newline="")
    except LookupError as error:
        raise InputError(f"{quoted(encoding)} is not a known text encoding") from error


def _encoding(head: bytes, given: str | None) -> str:
    for mark, marked in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return marked
    if given:
        return given
    # With no mark, the zero bytes of mostly Latin text give a wide encoding away.
    shape = "".join("0" if head[offset::4].count(0) > len(head) / 8 else "x" for offset in range(4))
    return _UNMARKED_ENCODINGS.get(shape, "utf-8")


def _peek(stream: Any) -> tuple[bytes, Any]:
    """A stream's first bytes, and the stream as it was. A pipe's own `peek` may return just one byte."""
    head = stream.read(_SNIFFED_BYTES)
    return head, io.BufferedReader(_Rewound(head, stream))


class _Rewound(io.RawIOBase):
    def __init__(self, head: bytes, rest: io.BufferedIOBase) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)
