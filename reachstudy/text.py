"""Reading the text files that people type and save."""

import codecs
import itertools
import math
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from reachstudy.errors import InputError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None


def read_text(path: Path) -> str:
    """The file's text with plain line ends, in whichever Unicode encoding it was saved."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not {encoding.upper()} text; save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cure = 'text goes in "straight quotes", decimals take a point, and a key appears once'
        raise InputError(f"{path}: not valid TOML: {error}; {cure}") from None


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def short(value: float, digits: int = 3) -> str:
    """A number for a table: 1,686 or 32.9 or 4.9e-6, and a dash for none."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0 or 0.01 <= abs(value) < 1e6:
        return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
    mantissa, exponent = f"{value:.{max(digits - 2, 0)}e}".split("e")
    return f"{float(mantissa):.{digits}g}e{int(exponent)}"


def percent(share: float) -> str:
    """Never rounded to all or none when it is not."""
    if math.isnan(share):
        return "–"
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{share:.0%}" if share in (0, 1) else f"{share:.1%}"


def vector(values: Iterable[float], digits: int = 3) -> str:
    return f"({', '.join(f'{value:.{digits}g}' for value in values)})"


def assignments(
    names: Iterable[str], values: Iterable[float], digits: int, sizes: Iterable[float]
) -> Iterator[str]:
    """The digits count from a value's size, where that is far less than it, as a date's may be."""
    for (name, value), size in zip(zip(names, values, strict=True), sizes, strict=False):
        more = round(math.log10(abs(value) / size)) if 0 < 16 * size < abs(value) < math.inf else 0
        yield f"{name} = {value:.{min(digits + more, 15)}g}"


def named(
    names: Iterable[str],
    values: Iterable[float],
    digits: int = 6,
    most: int = 10,
    sizes: Iterable[float] = itertools.repeat(math.inf),
) -> str:
    """r = 3.7, h = 7.5"""
    pairs = list(assignments(names, values, digits, sizes))
    return ", ".join(pairs[:most] + ["…"] * (len(pairs) > most))


def listed(words: Sequence[str], most: int = 8) -> str:
    """a, b and c"""
    words = [*words[: most - 1], f"{len(words) - most + 1} more"] if len(words) > most else words
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def column_names(wanted: Iterable[str], taken: Iterable[str]) -> list[str]:
    """A name that another column has gets a _ at its end."""
    names, used = [], set(taken)
    for name in wanted:
        while name in used:
            name += "_"
        used.add(name)
        names.append(name)
    return names


def duration(seconds: float) -> str:
    unit, size = next((u for u in (("h", 3600), ("min", 60)) if seconds >= 2 * u[1]), ("s", 1))
    return f"{short(seconds / size, 2)} {unit}"
