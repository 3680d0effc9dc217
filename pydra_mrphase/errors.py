"""How bad input and failed files are reported."""

from os import PathLike


class InputError(ValueError):
    """Input that cannot be used. The message gives the cause and the fix.

    Array functions raise it without a ``path``; the task that called them adds the file.
    """

    def __init__(self, message: str, path: str | PathLike[str] | None = None) -> None:
        super().__init__(message, path)
        self.message = message
        self.path = path

    def __str__(self) -> str:
        return self.message if self.path is None else f"{self.path}: {self.message}"


def describe_os_error(error: OSError) -> str:
    """A failure to read or write, as one message with the file, the cause and the fix."""
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}. Check the path, its rights and the disk's space."
