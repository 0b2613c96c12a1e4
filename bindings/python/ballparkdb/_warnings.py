"""A result's warnings as Python's own, for where the rows leave without them."""

import inspect
import warnings

from ._errors import Warning

# A warning is about the line that asked for the rows, and not about a library between.
_LIBRARIES = {"ballparkdb", "pandas", "polars", "pyarrow"}


class ResultWarning(Warning, UserWarning):
    """Is issued for each of a result's warnings when its rows go to Arrow or through a cursor.

    Its `code` is that of the `QueryWarning`, and its text starts with it.
    """

    __module__ = "ballparkdb"

    @property
    def code(self) -> str:
        return str(self).partition(":")[0]


# Python shows a line's warning only once, but each empty result of a loop needs its own.
# This comes last among the filters, so that any of the user's goes first.
warnings.filterwarnings("always", "rows_may_be_missing:", ResultWarning, append=True)


def issue(code: str, message: str) -> None:
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level += 1
        frame = frame.f_back
    warnings.warn(f"{code}: {message}", ResultWarning, stacklevel=level)
