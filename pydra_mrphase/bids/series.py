"""Groups the files that make up one acquisition, and names their parts."""

from collections.abc import Iterable, Sequence

from pydra_mrphase.bids.index import BidsImage

_INPUT_OF_PART = {"mag": "magnitude", "phase": "phase", "real": "real", "imag": "imag"}


def grouped(images: Iterable[BidsImage], *combined: str) -> list[list[BidsImage]]:
    """The images that differ only in the ``combined`` entities, group by group."""
    groups: dict[tuple[str, str], list[BidsImage]] = {}
    for image in images:
        groups.setdefault((image.stem(*combined), image.suffix), []).append(image)
    return list(groups.values())


def parts_of(images: Sequence[BidsImage]) -> dict[str, list[str]]:
    """Relative paths by the input that they are. A file without ``part`` is a magnitude."""
    parts: dict[str, list[str]] = {}
    explicit = any(image.entities.get("part") == "mag" for image in images)
    for image in images:
        part = _INPUT_OF_PART.get(image.entities.get("part", "" if explicit else "mag"))
        if part:
            parts.setdefault(part, []).append(image.relative)
    return parts


def complex_files(images: Sequence[BidsImage]) -> dict[str, list[str]] | None:
    """The files of a complex image, as magnitude and phase if it has both forms; else None."""
    parts = parts_of(images)
    for pair in (("magnitude", "phase"), ("real", "imag")):
        if all(name in parts for name in pair):
            return {name: parts[name] for name in pair}
    return None
