"""Small text files, in whatever encoding they were saved."""

import codecs
import json
from pathlib import Path
from typing import Any

from pydra_mrphase.errors import InputError

MAX_TEXT_BYTES = 16 << 20
MAX_NESTING = 64

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    """Raise an InputError that says why ``path`` is no readable file."""
    if path.is_symlink() and not path.exists():
        raise InputError(
            "this link points to a file that is not there. "
            "In a DataLad dataset, fetch it with `datalad get`.",
            path,
        )
    if not path.is_file():
        cause = "this is not a file" if path.exists() else "no such file"
        raise InputError(f"{cause}. Check the path.", path)


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with ``\\n`` line ends."""
    require_file(path)
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check its rights.", path) from None
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(
            f"larger than the limit of {MAX_TEXT_BYTES >> 20} MB for a text file. "
            "Check that this is the right file.",
            path,
        )
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page; only free text could come out wrong.
        text = content.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path) -> dict[str, Any]:
    """A JSON file that holds one object."""
    text = read_text(path)
    try:
        content = json.loads(text, strict=False, object_pairs_hook=_unique_keys)
    except InputError as error:
        raise InputError(error.message, path) from None
    except RecursionError:
        raise too_deep(path) from None
    except ValueError as error:
        raise InputError(f"not valid JSON ({error}). Repair the file.", path) from None
    if not isinstance(content, dict):
        raise InputError('must hold one JSON object, such as {"Key": 1}. Repair the file.', path)
    level: list[Any] = [content]
    for _ in range(MAX_NESTING):
        members = (item.values() if isinstance(item, dict) else item for item in level)
        level = [inner for items in members for inner in items if isinstance(inner, dict | list)]
        if not level:
            return content
    raise too_deep(path)


def too_deep(path: Path) -> InputError:
    return InputError(
        f"nested more than {MAX_NESTING} levels deep. Check that this is the right file.", path
    )


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content and content[key] != value:
            raise InputError(f"{key} is given twice, with different values. Remove one.")
        content[key] = value
    return content


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"
