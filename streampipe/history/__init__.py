"""An aggregate's past windows, in one SQLite file. See docs/history.md."""

from streampipe.history.explanation import explain
from streampipe.history.reader import History

__all__ = ["History", "explain"]
