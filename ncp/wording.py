"""Variables by name, for messages."""

import numpy as np

from ncp.checks import Array, Mask
from ncp.problem import Problem

_SHOWN = 3  # more would bury the advice


def listed(problem: Problem, chosen: Mask, by: Array | None = None) -> str:
    """The chosen variables as words, such as "x[2] and x[0]", those with the largest `by` first."""
    indices = np.flatnonzero(chosen)
    if by is not None:
        indices = indices[np.argsort(-by[indices], kind="stable")]
    words = [problem.label(int(i)) for i in indices[:_SHOWN]]
    if indices.size > _SHOWN:
        words.append(f"{indices.size - _SHOWN} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
