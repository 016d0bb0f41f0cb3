"""Points to start from."""

from collections.abc import Iterator

import numpy as np

from ncp.checks import Array
from ncp.model import Model, Point


def defined_start(model: Model) -> Point:
    """x0 or, if F is undefined there because x0 is on or beyond a bound, a point inside."""
    given = Point(model.x0, model.F(model.x0))
    if np.isfinite(given.F).all():
        return given
    for margin in (0.0, 1e-2, 1.0):
        x = model.box.inside(model.x0, margin)
        if (x != model.x0).any() and np.isfinite(F := model.F(x)).all():
            return Point(x, F)
    return given


def scattered_starts(model: Model, x: Array, rounds: int) -> Iterator[Array]:
    """The default start, then the same pseudo-random points each time, near x and far."""
    rng, box = np.random.default_rng(0), model.box
    yield box.default_start()
    for radius in (0.1, 1.0, 1.0, 3.0, 10.0, 10.0, 100.0, 1000.0) * rounds:
        reach = radius * np.maximum(np.abs(x), 1.0)
        near = box.project(x)
        yield rng.uniform(box.project(near - reach), box.project(near + reach))
