"""The error that bad input raises, and helpers for its messages."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

FORMAT_VERSION = 3


class InputError(ValueError):
    """Input that cannot be used. The message names the cause; the command prints it and exits 2.

    Example:
        >>> from aiida_csplattice.api import make_lattice
        >>> try:
        ...     make_lattice("fcc", ["Cu", "Qq"])
        ... except InputError as error:
        ...     print("Qq" in str(error))
        True
    """


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence, with a leading space, that offers the closest choice or else lists them all."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f" Did you mean {by_lower_case[close[0]]!r}?"
    return f" Choose from: {', '.join(by_lower_case.values())}."


def missing_extra(what: str, extra: str) -> InputError:
    """Return the error for an optional dependency that is not installed."""
    how = f"in the clone, run `pip install '.[{extra}]'`"
    return InputError(f"{what} is not installed. It comes with the extra aiida-csplattice[{extra}]: {how}.")


def check_format_version(stored: Mapping[str, Any], what: str) -> None:
    """Refuse stored data that has no format version, or one that this release does not know."""
    version = stored.get("format_version")
    if type(version) is not int or version < 1:
        raise InputError(f"This is not a {what} written by csplattice: it has no valid format_version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"This {what} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade aiida-csplattice."
        )
