"""The cells that the page embeds, from which it recomputes every statistic for a selection."""

import base64
import json
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pipeline.analysis.costs import cells, measure_of
from pipeline.analysis.labels import display_name, label_column
from pipeline.analysis.style import style_of
from pipeline.analysis.summary import cause_name
from pipeline.report.findings import Findings
from pipeline.store import CellStatus

# Characters. With the images, the page then stays under 15 MB.
LIMIT = 10_000_000
SUCCESS = 255  # in place of a status; as in statistics.js


def page_data(findings: Findings) -> dict[str, Any]:
    """All cells with up to four costs; where they do not fit, fewer costs, then a sample."""
    total = findings.results.sizes["instance"]
    # Unless all its costs are alike, a cell takes a byte or more: there is no use in packing more.
    count = min(total, max(1, LIMIT // findings.results.sizes["solver"]))
    shuffled = np.random.default_rng(0).permutation(total)
    while True:
        data = _pack(findings, np.sort(shuffled[:count]))
        while (size := len(json.dumps(data))) > LIMIT and len(data["costs"]) > 1:
            data["costs"].pop()
        if size <= LIMIT or count == 1:
            return data | {"total": total}
        count = max(1, int(0.95 * count * LIMIT / size))


def _pack(findings: Findings, rows: np.ndarray) -> dict[str, Any]:
    results = findings.results
    solved = cells(results, "solved")[rows] == 1
    status = np.nan_to_num(cells(results, "status")[rows]).astype(np.uint8)
    outcome = np.where(solved, SUCCESS, status)
    problem, problems = pd.factorize(np.array(label_column(results, "problem"), dtype=object)[rows])
    size, sizes = pd.factorize(results["n"].values[rows], sort=True)
    headline = set(findings.headline["solver"].values)
    return {
        "instances": len(rows),
        "problems": problems.tolist(),
        "sizes": [str(n) if n > 0 else "unknown" for n in sizes],
        "problem": _encode(problem, "<u4"),
        "size": _encode(size, "<u4"),
        "outcome": _encode(outcome.T, "u1"),
        "causes": {int(code): cause_name(code) for code in CellStatus},
        "solvers": [
            {"name": name, "label": display_name(name), "headline": name in headline}
            | asdict(style_of(slot))
            for name, slot in zip(
                results["solver"].values, findings.summary["style"].values, strict=True
            )
        ],
        "costs": [
            asdict(measure_of(cost))
            | ({"floor": floor} if (floor := findings.floor_of(cost)) else {})
            # Seven digits are more than any timing has, and hold counts up to 16 million exactly.
            | {"values": _encode(np.where(solved, cells(results, cost)[rows], 0).T, "<f4")}
            for cost in findings.costs("time", "iterations", "f_evals")
        ],
    }


def _encode(values: np.ndarray, dtype: str) -> str:
    """Deflate an array byte plane by byte plane, since exponents and high bytes repeat."""
    flat = np.ascontiguousarray(values, dtype=dtype).ravel()
    planes = flat.view("u1").reshape(len(flat), -1).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()
