"""Random starting points, which depend on an instance's seeds and size alone."""

import numpy as np

import ncp

_STREAM = 0x57A27  # keeps these numbers apart from those that a problem draws from the same seed


def with_random_start(problem: ncp.Problem, seed: int, start_seed: int) -> ncp.Problem:
    """The problem from a random point strictly within its bounds, on the scale of its own x0.

    A variable's distance from its nearer bound is that of x0 (at least 1) times a factor that is
    log-uniform from 0.1 to 10. Where its other bound is within that reach, it is uniform between
    the two instead. A variable with no bound nearby is normal about x0.
    """
    rng = np.random.default_rng([_STREAM, seed + 1, start_seed, problem.n])
    x0, lower, upper = problem.x0, problem.lower, problem.upper
    uniform, normal = rng.random(problem.n), rng.standard_normal(problem.n)
    size = np.maximum(1, abs(x0))
    gap = np.minimum(x0 - lower, upper - x0)
    with np.errstate(invalid="ignore", over="ignore"):  # in the branches that are not taken
        scale = np.maximum(1, gap)
        distance = scale * 10 ** (2 * uniform - 1)
        start = np.where(x0 - lower <= upper - x0, lower + distance, upper - distance)
        start = np.where(upper - lower <= 10 * scale, lower + uniform * (upper - lower), start)
        # A bound such as 1e20 stands for none. 100 deviations are never drawn.
        start = np.where(gap > 100 * size, x0 + size * normal, start)
    moved = object.__new__(type(problem))
    vars(moved).update(vars(problem), x0=start)
    return moved
