"""The report's plots, each as the bytes of a PNG file.

No text of the user's goes into a plot, where it could be taken for mathematics or lack a font:
names and captions are in the page around it. Neither pyplot nor any global setting is touched.
"""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from wrom_hpc.report.convergence import Convergence
from wrom_hpc.report.picture import BodyPicture, FieldPicture

_BLUE, _ORANGE, _GREEN, _GREY = "#2563a8", "#d9730d", "#2f8a5b", "#5b6675"


def eigenvalue_plot(eigenvalues: Sequence[float]) -> bytes:
    """The POD eigenvalues' magnitudes. Negative quadrature weights can make some negative."""
    figure, (axes,) = _figure(9, 3.4)
    figure.subplots_adjust(left=0.1, right=0.99, bottom=0.14, top=0.97)
    values = np.array(eigenvalues)
    _decay(axes, np.abs(values), _BLUE, "positive")
    if (negative := np.flatnonzero(values < 0)).size:
        axes.plot(negative + 1, -values[negative], "s", color=_ORANGE, label="negative")
        axes.legend(frameon=False)
    axes.set(xlabel="mode", ylabel="|eigenvalue|")
    return _png(figure)


def estimate_plot(estimates: Sequence[float]) -> bytes:
    """The greedy's largest weighted bound over the training set, by basis size."""
    figure, (axes,) = _figure(9, 3.4)
    figure.subplots_adjust(left=0.1, right=0.99, bottom=0.14, top=0.97)
    _decay(axes, np.array(estimates, dtype=float), _BLUE)
    axes.set_ylabel("largest weighted bound, relative")
    return _png(figure)


def convergence_plot(errors: Convergence, bound_name: str) -> bytes:
    """The validation errors by basis size, and beside them the bound's effectivities."""
    figure, panels = _figure(9, 3.8, 1 if errors.min_effectivity is None else 2)
    figure.subplots_adjust(left=0.1, right=0.99, bottom=0.13, top=0.89, wspace=0.27)
    if errors.mean_square_bound is not None:
        _decay(panels[0], errors.mean_square_bound, _ORANGE, f"mean square {bound_name}")
    _decay(panels[0], errors.mean_square_error, _BLUE, "mean square error")
    _decay(panels[0], errors.mean_energy_error, _GREEN, "mean energy error (not squared)")
    panels[0].set_ylabel("error")
    figure.legend(loc="upper left", frameon=False, ncols=3)

    if errors.min_effectivity is not None and errors.max_effectivity is not None:
        axes, sizes = panels[1], np.arange(1, len(errors.min_effectivity) + 1)
        least, most = _drawable(errors.min_effectivity), _drawable(errors.max_effectivity)
        axes.fill_between(sizes, least, most, color=_ORANGE, alpha=0.18, linewidth=0)
        axes.plot(sizes, least, ".-", sizes, most, ".-", color=_ORANGE, linewidth=1)
        axes.axhline(1, color=_GREY, linewidth=1, linestyle="--")
        if (most > 20).any():
            axes.set_yscale("log")
        _by_size(axes, len(sizes))
        axes.set_ylabel(f"{bound_name} / error: least and most")
    return _png(figure)


def distribution_plot(values: np.ndarray, mean: float, quantiles: Sequence[float]) -> bytes:
    """A histogram of one output's `values`, with marks at its mean and quantiles."""
    figure, (axes,) = _figure(4.8, 3.1)
    figure.subplots_adjust(left=0.17, right=0.96, bottom=0.15, top=0.87)
    # A long tail would squeeze the bulk into one bar.
    low, high = np.quantile(values, [0.0005, 0.9995])
    pad = 0.0 if high - low > 1e-12 * abs(mean) else 0.01 * abs(mean) or 1.0
    counts, edges = np.histogram(values, np.linspace(low - pad, high + pad, 52))
    axes.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color=_BLUE, alpha=0.55)
    axes.axvline(mean, color=_ORANGE, label="mean")
    for index, value in enumerate(quantiles):
        label = None if index else "quantiles"
        axes.axvline(value, color=_GREY, linewidth=1, linestyle="--", label=label)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.ticklabel_format(axis="y", scilimits=(-2, 4))
    axes.set_ylabel("probability density")
    figure.legend(loc="upper right", frameon=False, ncols=2)
    return _png(figure)


def field_plot(picture: FieldPicture) -> bytes:
    """The mean and the deviation: side by side, or stacked if wide; a solid above its cut."""
    x0, x1, y0, y1 = picture.extent
    aspect = (y1 - y0) / (x1 - x0) if x1 > x0 and y1 > y0 else 0.1
    body, wide = picture.body, aspect < 0.4 and picture.body is None
    height = 2 * (7 * max(aspect, 0.1) + 0.9) if wide else np.clip(3.3 * aspect, 0.6, 5) + 0.9
    if body is None:
        figure = Figure(figsize=(9, height), layout="compressed")
        columns = figure.subplots(*((2, 1) if wide else (1, 2)))[:, None]
    else:
        above = np.clip(3.5 * np.divide(*body.light.shape), 1.5, 4)
        figure = Figure(figsize=(9, above + height), layout="constrained")
        columns = figure.subplots(2, 2, height_ratios=[above, height - 0.9]).T
    for column, name, colours in zip(columns, ("mean", "std"), ("viridis", "magma"), strict=True):
        shown = [getattr(each, name) for each in (picture, body) if each is not None]
        known = np.concatenate([values[np.isfinite(values)] for values in shown])
        image = column[-1].imshow(
            shown[0],
            extent=picture.extent,
            origin="lower",
            cmap=colours,
            norm=Normalize(*((known.min(), known.max()) if len(known) else ())),
            aspect="equal" if 0.1 < aspect < 10 else "auto",
        )
        column[-1].set(xlabel=picture.axes[0], ylabel=picture.axes[1])
        column[-1].xaxis.set_major_locator(MaxNLocator(8 if wide else 4))
        column[0].set_title({"mean": "mean", "std": "standard deviation"}[name], fontsize=11)
        if body is not None:
            _draw_body(column[0], body, image.to_rgba(shown[1]))
            _ring(column[-1], picture.peak)
        figure.colorbar(image, ax=list(column), aspect=8 if wide else 20)
    return _png(figure)


def _draw_body(axes: Axes, body: BodyPicture, colours: np.ndarray) -> None:
    colours[..., :3] *= 0.6 + 0.4 * np.nan_to_num(body.light)[..., None]
    axes.imshow(colours, origin="lower")
    axes.set_axis_off()
    _ring(axes, body.peak)
    for name, direction in zip("xyz", body.axes, strict=True):
        axes.annotate(
            name,
            (0.0, 0.05),
            tuple(24 * direction),
            xycoords="axes fraction",
            textcoords="offset points",
            arrowprops={"arrowstyle": "-", "color": _GREY, "shrinkA": 0, "shrinkB": 0},
            color=_GREY,
            ha="center",
            va="center",
        )


def _ring(axes: Axes, point: tuple[float, float] | None) -> None:
    if point is not None:
        style = {"mfc": "none", "mec": "#e11d48", "mew": 1.8, "ms": 10, "clip_on": False}
        axes.plot(*point, "o", scalex=False, scaley=False, **style)  # type: ignore[arg-type]


def _figure(width: float, height: float, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """Its margins are set by hand, as the trial drawing of a layout doubles a plot's time."""
    figure = Figure(figsize=(width, height))
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e3e7ec")
        axes.set_axisbelow(True)
    return figure, panels


def _drawable(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _decay(axes: Axes, values: np.ndarray, colour: str, label: str | None = None) -> None:
    shown = _drawable(values)
    axes.plot(np.arange(1, len(values) + 1), shown, "o-", markersize=3.5, color=colour, label=label)
    if np.isfinite(shown).any():
        axes.set_yscale("log")
        if np.nanmax(shown) > 1e3 * np.nanmin(shown):
            axes.yaxis.set_minor_locator(NullLocator())
    _by_size(axes, len(values))


def _by_size(axes: Axes, count: int) -> None:
    axes.set(xlabel="basis size N", xlim=(0.5 - 0.01 * count, 0.5 + 1.01 * count))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def _png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=150)
    return stream.getvalue()
