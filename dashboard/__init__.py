"""The live page, and the plot of a whole analysis. Both are drawn by Bokeh."""

from synchroscope.dashboard._report import save_report
from synchroscope.dashboard._server import serve

__all__ = ["save_report", "serve"]
