"""Iterative refinement of a solve that is only near to the inverse of its matrix."""

import numpy as np

from ncp.checks import Array
from ncp.linalg.base import Solve

_MOST_STEPS = 5  # more cost as much as a new factorisation, and rarely help


def refine(
    solve: Solve, multiply: Solve, x: Array, residual: Array, weights: Array, goal: float
) -> tuple[Array, Array]:
    """Improve x, until its `residual`, which is weights · (rhs - A x), has a norm below `goal`.

    A few corrections are combined so as to make that norm least, which is the generalised
    conjugate residual method. Where a shift of the matrix spoils a few directions, it needs about
    one step for each, and plain refinement would crawl. Return x and its weighted residual.

    >>> A = np.array([[1.0, 0.0], [0.0, 1e-9]])
    >>> shifted = lambda r: r / (np.diagonal(A) + 1e-6)
    >>> refine(shifted, A.dot, np.zeros(2), A @ np.ones(2), np.ones(2), 1e-20)[0].round(6)
    array([1., 1.])
    """
    error = residual.dot(residual)
    steps: list[tuple[Array, Array]] = []
    idle = 0
    while error > goal * goal and len(steps) < _MOST_STEPS and idle < 2:
        step = solve(residual / weights)
        image = weights * multiply(step)
        for earlier, its_image in steps:
            share = image.dot(its_image)
            step, image = step - share * earlier, image - share * its_image
        length = np.sqrt(image.dot(image))
        if not 0 < length < np.inf:
            break
        step, image = step / length, image / length
        steps.append((step, image))
        share = residual.dot(image)
        x, residual = x + share * step, residual - share * image
        previous, error = error, residual.dot(residual)
        idle = 0 if error < previous / 4 else idle + 1
    return x, residual
