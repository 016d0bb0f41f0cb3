"""Tell a point that double precision cannot improve from one that is merely bad."""

import numpy as np

from ncp.model import Model

_EPS = np.finfo(float).eps


def at_rounding_level(model: Model) -> bool:
    """Whether each entry of the best residual meets `tol`, or is within F_i's rounding error."""
    x, F = model.work.best[:2]
    error = np.abs(model.box.natural(x, F))
    # Far out along a ray everything is noise, so the error must also be small beside F at the
    # origin (or, for a nonlinear F, beside its linear model's value there).
    J = model.jacobian(x, F)
    constant = np.abs(F - J @ x)
    terms = J.magnitudes() @ np.abs(x)
    size = constant.max() if model.linear else max(constant.max(), terms.max())
    noise = np.minimum(64 * _EPS * (terms + constant), 1e-6 * size)
    return bool(((error <= model.work.tol) | (np.maximum(error, np.abs(F)) <= noise)).all())
