"""The report: one page, with its tables and figures as files beside it."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reachstudy.report.build import write_report

__all__ = ["write_report"]


def __getattr__(name: str) -> Any:
    # On first use, since a sweep's summary needs this package but not Matplotlib.
    if name not in __all__:
        raise AttributeError(f"module 'reachstudy.report' has no attribute {name!r}")
    from reachstudy.report.build import write_report

    return write_report
