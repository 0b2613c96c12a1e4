"""Issues a result's warnings through Python's `warnings` module.

Rows that go to a data frame or through a cursor are parted from their `Result`, so their user
would otherwise never see its warnings.
"""

import inspect
import warnings

from ._errors import Warning

# Frames in these packages are skipped, so that a warning points at the user's own line.
_LIBRARIES = {"ballparkdb", "pandas", "polars", "pyarrow"}


class ResultWarning(Warning, UserWarning):
    """Issued for each of a result's warnings when its rows go to Arrow or through a cursor.

    `code` is the code of the `QueryWarning`, and the warning's text starts with that code.
    """

    __module__ = "ballparkdb"

    @property
    def code(self) -> str:
        return str(self).partition(":")[0]


# By default, Python shows a warning only once for each line. In a loop, every result that may be
# missing rows needs its own. The filter is appended, so that the user's filters take precedence.
warnings.filterwarnings("always", "rows_may_be_missing:", ResultWarning, append=True)


def issue(code: str, message: str) -> None:
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level += 1
        frame = frame.f_back
    warnings.warn(f"{code}: {message}", ResultWarning, stacklevel=level)
