"""``python -m pipeline.report STUDY``"""

import argparse
import sys
import warnings
from pathlib import Path

from pipeline.report.build import write_report


def main(argv: list[str] | None = None) -> int:
    """Write the report, or say in one line why not."""
    parser = argparse.ArgumentParser(
        prog="python -m pipeline.report",
        description="Write report.html, figures/, tables/ and results.csv from stored results.",
    )
    add = parser.add_argument
    add("studies", nargs="+", type=Path, metavar="STUDY", help="a study's folder, or several")
    add("--solvers", nargs="+", metavar="NAME", help="such as auto 'algorithm1 theta=rational'")
    add("--problems", nargs="+", metavar="NAME", help="such as murty 'p4 start=1'")
    add("--n", nargs="+", type=int, help="keep these sizes only")
    add("--cost", default="time", help="time (the default), iterations, f_evals, ...")
    add("--floor", type=float, help="the least cost to tell apart in a ratio")
    add("--tol", type=float, help="count only residuals up to this as solved")
    add("--out", type=Path, help="the folder to write to (default: the study's)")
    options = vars(parser.parse_args(argv))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            page = write_report(*options.pop("studies"), **options)
        except (ValueError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("Stopped. The report is incomplete.", file=sys.stderr)
            return 130
    print(f"Report: {page}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
