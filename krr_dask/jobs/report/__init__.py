"""The HTML report of an evaluation: one file, with no script and no link.

Python decides what it says, as panels of plain values. Only `templates` holds HTML.
"""

from krr_dask.jobs.report.page import check_writable, render

__all__ = ["check_writable", "render"]
