"""The report: one page, with its tables and figures as files beside it."""

from reachstudy.report.build import write_report

__all__ = ["write_report"]
