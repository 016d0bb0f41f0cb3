"""Iterative refinement of a solve that is only near to the inverse of its matrix."""

import numpy as np

from ncp.checks import Array
from ncp.linalg.base import Solve


def refine(
    solve: Solve, multiply: Solve, rhs: Array, weights: Array | float, goal: float, most: int
) -> tuple[Array, Array]:
    """Solve A x = rhs, until the residual times `weights` has a 2-norm of at most `goal`.

    Up to `most` corrections are combined so as to make that norm least, which is the generalised
    conjugate residual method. Where a shift of the matrix spoils a few directions, it needs about
    one step for each, and plain refinement would crawl. Return x and its weighted residual.

    >>> A = np.array([[1.0, 0.0], [0.0, 1e-9]])
    >>> shifted = lambda r: r / (np.diagonal(A) + 1e-6)
    >>> refine(shifted, A.dot, A @ np.ones(2), 1.0, 1e-20, 3)[0].round(6)
    array([1., 1.])
    """
    x = solve(rhs)
    residual = weights * (rhs - multiply(x))
    error = residual.dot(residual)
    steps: list[tuple[Array, Array]] = []
    idle = 0
    while error > goal * goal and len(steps) < most and idle < 2:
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
