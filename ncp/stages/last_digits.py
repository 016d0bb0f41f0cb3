"""Search the last digits of an LCP's solution whose residual is rounding error just above `tol`.

The computed F(x) differs from one floating-point neighbour of x to the next. A few badly scaled
rows that miss `tol` by their last digit can thus be brought within it, for products with M alone.
"""

from collections.abc import Iterator

import numpy as np

from ncp.model import Model, Point

_TRIALS = 2000
_WITHIN = 10  # times `tol`; a larger error is out of reach


def last_digits(model: Model) -> Iterator[Point]:
    box, tol, (x, F) = model.box, model.work.tol, model.work.best[:2]
    free, rng = np.flatnonzero(box.interior(x)), np.random.default_rng(0)
    if not (model.linear and free.size) or box.residual(x, F) > _WITHIN * tol:
        return
    least = np.inf
    for _ in range(_TRIALS):
        trial, i = x.copy(), free[rng.integers(free.size, size=2)]
        trial[i] += np.spacing(x[i]) * rng.integers(-4, 5, size=2)
        F = model.F(trial)
        excess = np.maximum(np.abs(box.natural(trial, F)) - tol, 0).sum()
        if excess < least:
            yield Point(trial, F, stage="last digits")
        if excess <= least:
            x, least = trial, excess
