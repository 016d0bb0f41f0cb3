"""A study's report: one offline page, with its figures and tables as files for a paper."""

from pipeline.report.build import write_report

__all__ = ["write_report"]
