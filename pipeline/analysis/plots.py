"""Figures of the statistics. Each takes what the function of the same name returned."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline.analysis.canvas import (
    FONT,
    caption,
    legend,
    line_style,
    log_axis,
    panels,
    solver_key,
    wrapped,
)
from pipeline.analysis.costs import measure_of
from pipeline.analysis.labels import display_name, label_text
from pipeline.analysis.terminal import amount, percent

_MARKERS_PER_CURVE = 5
MAX_BANDS = 5  # more merge, and hide the curves


def plot_profile(
    profile: xr.Dataset, *, ax: Axes | None = None, bands: bool | None = None
) -> Figure:
    """Draw a performance or budget profile, in a new figure or on `ax`.

    By default it has confidence bands if there are at most five solvers.
    """
    if bands is None:
        bands = profile.sizes["solver"] <= MAX_BANDS
    own = ax is None
    if ax is None:
        _, (ax,) = panels(1)
    figure = ax.get_figure(root=True)
    assert figure is not None
    _draw_curves(ax, profile, bands=bands)
    caption(ax, x=_abscissa(profile), y=_ordinate(profile))
    note = f"Shaded: pointwise {100 * profile.attrs['confidence']:g}% bootstrap bands"
    legend(figure if own else ax, _key(profile), note if bands else None)
    return figure


def plot_profiles(profiles: Mapping[str, xr.Dataset]) -> Figure:
    """Draw profiles of one cost side by side under their titles, with one legend."""
    columns = 2 if len(profiles) == 4 else 3
    figure, axes = panels(len(profiles), columns=columns, sharey=True)
    across = axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    key: dict[object, Line2D] = {}
    for ax, (title, profile) in zip(axes, profiles.items(), strict=True):
        _draw_curves(ax, profile, bands=False, ticks=7 if len(axes) == 1 else 5)
        y = _ordinate(profile) if axes.index(ax) % across == 0 else ""
        caption(ax, title=title, x=_abscissa(profile, short=len(axes) > 1), y=y)
        key |= {line.get_label(): line for line in _key(profile)}
    legend(figure, list(key.values()))
    return figure


def plot_nested(series: Sequence[xr.Dataset]) -> Figure:
    """Draw the first six of a series of nested profiles, each titled with its winner."""
    return plot_profiles(
        {f"{k + 1}. {display_name(step.attrs['best'])}": step for k, step in enumerate(series[:6])}
    )


def _draw_curves(ax: Axes, profile: xr.Dataset, *, bands: bool, ticks: int = 7) -> None:
    x = profile["tau" if "tau" in profile.dims else "budget"].values
    low, high = x[x > 0].min(), x.max()
    # Room on the right shows the level at which each curve ends.
    high *= max(high / low, 4) ** 0.08
    margin = (high / low) ** 0.015
    count = profile.sizes["solver"]
    for j, slot in enumerate(profile["style"].values):
        if np.isnan(profile["share"].values[j]).all():
            continue
        # Markers are staggered, so that curves which coincide can still be told apart.
        at = (np.arange(_MARKERS_PER_CURVE) + (j + 0.5) / count) / _MARKERS_PER_CURVE
        marks = low * (high / low) ** at
        grid = np.union1d(x, [*marks, high])
        step = np.searchsorted(x, grid, side="right") - 1
        share, lower, upper = (profile[k].values[j, step] for k in ("share", "lower", "upper"))
        style = line_style(slot)
        ax.plot(
            grid,
            share,
            drawstyle="steps-post",
            markevery=np.searchsorted(grid, marks).tolist(),
            label=display_name(str(profile["solver"].values[j])),
            **style,
        )
        if bands:
            ax.fill_between(grid, lower, upper, step="post", color=style["color"], alpha=0.1, lw=0)
    log_axis(ax.xaxis, low / margin, high, most=ticks)
    ax.set_ylim(-0.025, 1.025)
    ax.set_yticks(np.linspace(0, 1, 6))


def _key(profile: xr.Dataset) -> list[Line2D]:
    lines = solver_key(profile["solver"].values, profile["style"].values)
    for line, share in zip(lines, profile["share"].values, strict=True):
        if np.isnan(share).all():
            line.set(label=f"{line.get_label()} (not reported)", linestyle="none", marker="none")
    return lines


def _ordinate(profile: xr.Dataset) -> str:
    return f"Share solved, of {profile.attrs['instances']:,}{_left_out(profile)}"


def _left_out(statistic: xr.Dataset) -> str:
    count = statistic.attrs["left_out"]
    return f"\n({count:,} left out as unfinished)" if count else ""


def _cost_label(cost: str) -> str:
    measure = measure_of(cost)
    return f"{measure.title} ({measure.unit})" if measure.unit else measure.title


def _abscissa(profile: xr.Dataset, *, short: bool = False) -> str:
    cost = profile.attrs["cost"]
    if "budget" in profile.dims:
        return f"Budget: {_cost_label(cost)}"
    title = measure_of(cost).title
    return f"τ ({title})" if short else f"Within a factor τ of the best solver's {title}"


def plot_scaling(fit: xr.Dataset) -> Figure:
    """Draw the median cost against n, a panel for each problem, with the exponents beside it."""
    if not fit.sizes["problem"]:
        raise ValueError("no problem of this selection has two sizes")
    figure, axes = panels(fit.sizes["problem"], columns=2, height=2.9)
    n, notes = fit["n"].values, set()
    for p, ax in enumerate(axes):
        medians = np.maximum(fit["median"].values[p], fit.attrs["floor"])
        exponents, beside = fit["exponent"].values[p], []
        for median, slot, exponent in zip(medians, fit["style"].values, exponents, strict=True):
            run = ~np.isnan(median)
            (line,) = ax.plot(n[run], median[run], **line_style(slot))
            if np.isinf(median).any():
                notes.add("No point is drawn where half of the solves or more fail.")
            if not np.isnan(exponent):
                line.set_label(f"{round(exponent, 2) + 0:.2f}")
                beside.append(line)
            elif run.any() and np.isinf(median[run]).all():
                line.set_label("fails")
                beside.append(line)
        sizes, finite = n[~np.isnan(medians).all(axis=0)], medians[np.isfinite(medians)]
        if len(sizes):
            _size_axis(ax, sizes)
        if len(finite):
            log_axis(ax.yaxis, finite.min() / 1.3, finite.max() * 1.3)
        else:
            ax.set_yticks([])
        if beside:
            heading = None if np.isnan(exponents).all() else "Exponent"
            legend(ax, beside, heading, loc="center left", bbox_to_anchor=(1, 0.5), borderaxespad=0)
        title = str(fit["problem"].values[p])
        caption(
            ax, title=title, x=f"n{_left_out(fit)}", y=f"Median {_cost_label(fit.attrs['cost'])}"
        )
    if (np.isnan(fit["exponent"].values) & np.isfinite(fit["median"].values).any(axis=2)).any():
        notes.add("An exponent needs three sizes.")
    figure.set_layout_engine("constrained", w_pad=0.12)  # parts a legend from the next panel
    legend(figure, solver_key(fit["solver"].values, fit["style"].values), " ".join(sorted(notes)))
    return figure


def _size_axis(ax: Axes, sizes: np.ndarray) -> None:
    """A logarithmic axis of n. Few sizes are its ticks, labelled as far as there is room."""
    log_axis(ax.xaxis, sizes.min() / 1.15, sizes.max() * 1.15, most=6)
    if len(sizes) <= 6:
        digit = np.log(1.15**2 * sizes.max() / sizes.min()) / 20  # about 20 fit side by side
        labels, edge = [], -np.inf
        for size in sizes:
            half = digit * (len(str(size)) + 0.5) / 2
            fits = np.log(size) - half >= edge
            labels.append(str(size) if fits else "")
            edge = np.log(size) + half if fits else edge
        ax.set_xticks(sizes, labels)


def plot_grid(grid: xr.Dataset) -> Figure:
    """Draw the share solved and the median cost as two tables of colours, θ and ε against n."""
    flat = grid.stack(row=("theta", "epsilon"), create_index=False).transpose("row", "n")
    flat = flat.isel(row=flat["share"].notnull().any("n").values)
    thetas = flat["theta"].values
    rows = [
        "  ".join(f"{symbol}={text}" for symbol, text in pair if text)
        for pair in (
            (("θ", wrapped(theta, 24)), ("ε", label_text(epsilon)))
            for theta, epsilon in zip(thetas, flat["epsilon"].values.tolist(), strict=True)
        )
    ]
    sizes = [str(n) for n in grid["n"].values]
    crowded = len(sizes) * (max(map(len, sizes)) + 1) > 28
    figure, axes = panels(2, height=0.8 + 0.4 * crowded + 0.21 * len(rows), sharey=True)
    share, median = flat["share"].values, flat["median"].values
    positive = median[median > 0]
    scale = LogNorm(positive.min(), positive.max() * 1.5) if len(positive) else Normalize(0, 1)
    measure = measure_of(grid.attrs["cost"])
    as_cost = partial(amount, unit=measure.unit)
    views: tuple[tuple[np.ndarray, Normalize, str, Callable[[float], str], str], ...] = (
        (share, Normalize(0, 1.25), "Blues", percent, "Solved (%)"),
        (median, scale, "Oranges", as_cost, f"Median {measure.title} if solved"),
    )
    for ax, (values, norm, colours, spell, title) in zip(axes, views, strict=True):
        edges = np.arange(values.shape[1] + 1) - 0.5, np.arange(values.shape[0] + 1) - 0.5
        ax.pcolormesh(*edges, values, norm=norm, cmap=colours, ec="white", lw=0.5)
        for (i, k), value in np.ndenumerate(values):
            dark = value > 0 and norm(value) > 0.62
            ax.text(
                k,
                i,
                spell(value),
                ha="center",
                va="center_baseline",
                fontsize=min(FONT - 1, 48 / values.shape[1]),
                color="white" if dark else "black",
                in_layout=False,
            )
        for i in np.flatnonzero(thetas[1:] != thetas[:-1]):
            ax.axhline(i + 0.5, color="white", linewidth=3)
        ax.set_xticks(range(len(sizes)), sizes)
        ax.set_yticks(range(len(rows)), rows, parse_math=False)
        ax.tick_params(length=0)
        ax.tick_params("x", labelrotation=60 if crowded else 0)
        ax.invert_yaxis()
        ax.grid(False)
        ax.spines[:].set_visible(False)
        caption(ax, title=title, x=f"n{_left_out(grid)}")
    return figure
