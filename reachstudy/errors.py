"""Failures that are the user's to mend: shown as a short message, never as a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class ReachstudyError(Exception):
    """The work could not start. The base of our errors."""

    exit_code = 2


class InputError(ReachstudyError, ValueError):
    """A file, key or argument is wrong."""


class DamagedResults(ReachstudyError):
    """A stored file is missing or does not match its checksum."""


class Incomplete(ReachstudyError):
    """The work stopped part-way; what was stored is sound."""

    exit_code = 1


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file or key in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The cure for a mistyped word: the nearest choice, or else all of them."""
    known = {choice.lower(): choice for choice in choices}
    if nearest := get_close_matches(word.lower(), known, n=1):
        return f"did you mean '{known[nearest[0]]}'?"
    return f"choose from {', '.join(known.values())}"
