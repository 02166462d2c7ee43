"""Maps over channels and time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from torch_erp.data.axes import Axes as EpochAxes
from torch_erp.data.erp_data import ERPData
from torch_erp.steps.maxauc import MaxAUC
from torch_erp.steps.wacsp import WACSP
from torch_erp.viz import canvas
from torch_erp.viz.canvas import Floats
from torch_erp.viz.inputs import both_classes, fitted_step, r2_map, single_fit


def plot_r2(data: ERPData, wacsp: Any = None, *, ax: Axes | None = None) -> Axes:
    """Signed r² of every channel and sample: red where targets are more positive.

    With a fitted ``WACSP``, or a decoder that has one, its windows are framed and numbered from
    the strongest.
    """
    data = both_classes(data)
    step = None if wacsp is None else fitted_step(wacsp, (WACSP,), "WACSP")
    peaks = () if step is None else single_fit(step, "peaks_", 1)
    r2 = r2_map(data)
    limit = np.abs(r2).max() or 1.0
    ax = _draw_map(ax, r2, data.axes, 0, "Signed r²", cmap="RdBu_r", vmin=-limit, vmax=limit)
    if step is not None:
        axes, (first, last) = step._input.axes, ax.get_xlim()
        half = axes.odd_length(step.length) / axes.sfreq / 2
        place: dict[str, Any] = {"transform": ax.get_xaxis_transform()}
        for rank, peak in enumerate(peaks):
            start, stop = max(first, peak - half), min(last, peak + half)
            style: dict[str, Any] = {"ec": "k", "fill": False, "ls": "--" if rank else "-"}
            # Windows overlap, so each gets a bar at a height of its own.
            height = 1.025 + 0.035 * (rank % 4)
            ax.add_patch(Rectangle((start, 0), stop - start, 1, linewidth=0.8, **style, **place))
            ax.plot([start, stop], [height] * 2, "k", lw=1.5, clip_on=False, scalex=False, **place)
            ax.text(stop, height, f" {rank + 1}", va="center", fontsize="small", **place)
    return ax


def plot_hits(maxauc: Any, *, ax: Axes | None = None) -> Axes:
    """The hit vectors of a fitted ``MaxAUC``, each window at its centre (Changoluisa et al. 2020).

    The selected channels are numbered in their order.
    """
    step = fitted_step(maxauc, (MaxAUC,), "MaxAUC")
    hits, axes = single_fit(step, "hits_", 2), step._input.axes
    first = axes.odd_length(step.width) // 2
    ax = _draw_map(ax, hits, axes, first, "Share of contests won by the target", cmap="viridis")
    canvas.label(ax, x="Centre of the window (s)")
    for rank, channel in enumerate(single_fit(step, "selected_", 1)):
        ax.text(
            1.0,
            channel,
            f"◂{rank + 1}",
            va="center",
            fontsize="small" if len(hits) <= 32 else "xx-small",
            transform=ax.get_yaxis_transform(),
        )
    return ax


def _draw_map(
    ax: Axes | None, values: Floats, axes: EpochAxes, first: int, what: str, **colours: Any
) -> Axes:
    """``values`` ``(channels, times)``, whose first column is sample ``first`` of the epoch."""
    n_channels, n_times = values.shape
    ax = canvas.axes_or_new(ax, (6.4, float(np.clip(1.5 + 0.14 * n_channels, 3.6, 9))))
    start, stop = (axes.tmin + (first + edge - 0.5) / axes.sfreq for edge in (0, n_times))
    extent = start, stop, n_channels - 0.5, -0.5
    image = ax.imshow(values, aspect="auto", interpolation="nearest", extent=extent, **colours)
    ax.figure.colorbar(image, ax=ax, label=what)
    room = ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    names = canvas.channel_names(axes.ch_names, n_channels)
    canvas.name_ticks(ax.yaxis, names, most=max(4, int(room * 10)))
    canvas.label(ax, canvas.TIME, "Channel")
    return ax
