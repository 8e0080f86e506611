"""The explorer's parts: a slider that holds any exact number, and a picture that redraws quickly."""

import bisect
import io
import math
import zlib
from collections.abc import Callable
from typing import Any

import ipywidgets as widgets
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from popmodels.plot.style import add_legend, styled

_FEWEST_STEPS = 100  # of a slider: about one for each pixel of its track
_HALF_STEP = 0.50001  # how far the browser's rounding moves a value, with a little for floating point
_DECIMALS_PAST_STEP = 6  # kept of a value from the browser; beyond them is the noise in 0.30000000000000004
_LEGEND_HEIGHT = 0.22  # share of a picture, at its foot, that lies below the label of the axis


class Slider(widgets.FloatSlider):
    """A slider with a ``box`` for typing. Its value need not lie on its steps, and its range grows to hold it."""

    min: float
    max: float

    def __init__(self, name: str, value: float, low: float, high: float) -> None:
        step = 10.0 ** math.floor(math.log10((high - low) / _FEWEST_STEPS))
        look = {"style": {"description_width": "64px"}, "layout": {"width": "215px"}}
        super().__init__(low, min=low, max=high, step=step, description=name, readout=False, **look)
        self.box = widgets.FloatText(value, layout={"width": "100px"})
        self._sent: list[float] = []
        self.hold(value)
        self.box.observe(lambda change: self.hold(change.new), "value")
        self.observe(lambda change: setattr(self.box, "value", change.new), "value")

    def hold(self, value: float) -> None:
        """Take exactly this value."""
        if math.isfinite(value):
            if not self.min <= value <= self.max:
                edge = value - value % self.step
                self.min, self.max = min(self.min, edge), max(self.max, edge + self.step, value)
            self.value = value

    def narrow(self, valid: Callable[[float], bool]) -> None:
        """Draw each end in to the first step that is ``valid``, as the present value is taken to be."""
        for end, step in (("min", self.step), ("max", -self.step)):
            if not valid(edge := getattr(self, end)):
                steps = [self._tidy(edge + k * step) for k in range(int((self.value - edge) / step) + 1)]
                first = bisect.bisect_left(steps, True, key=valid)
                setattr(self, end, steps[first] if first < len(steps) else self.value)

    def _tidy(self, value: float) -> float:
        return round(value, _DECIMALS_PAST_STEP - round(math.log10(self.step)))

    def send_state(self, key: Any = None) -> None:
        if key == "value":
            self._sent.append(self.value)
        super().send_state(key)

    def set_state(self, sync_data: dict[str, Any]) -> None:
        """The browser answers each value that it is sent with the nearest step, which must not pass for a move."""
        if "value" in sync_data:
            if any(abs(sync_data["value"] - value) <= _HALF_STEP * self.step for value in (self.value, *self._sent)):
                return
            self._sent.clear()
            sync_data = sync_data | {"value": self._tidy(sync_data["value"])}
        super().set_state(sync_data)


class Picture(widgets.Image):
    """One figure, outside pyplot so that nothing piles up, whose pixels replace the last ones in a single step."""

    watched = True  # False in a kernel whose widgets nobody will see, which then paints none

    @styled()
    def __init__(self) -> None:
        super().__init__(format="png", layout={"width": "360px", "max_width": "100%", "margin": "0"})
        self._canvas = FigureCanvasAgg(Figure(figsize=(4, 4.1), dpi=120, layout="none"))  # type: ignore[arg-type]
        self._ax = ax = self._canvas.figure.add_axes((0.16, 0.33, 0.8, 0.625))
        # Fixed places spare Matplotlib from measuring every tick label to find them.
        ax.set_title("", y=1)
        ax.xaxis.set_label_coords(0.5, -0.09)
        ax.yaxis.set_label_coords(-0.135, 0.5)
        self._kept: dict[str, tuple[Any, Any]] = {}

    def _data(self) -> list[Any]:
        return [*self._ax.collections, *self._ax.patches, *self._ax.lines, *self._ax.texts]

    def _paint(self, part: str, state: Any, draw: Callable[[], None], height: float) -> None:
        """Draw a part that fills the figure up to ``height``, or restore its pixels if its ``state`` is unchanged."""
        if part in self._kept and self._kept[part][0] == state:
            self._canvas.restore_region(self._kept[part][1])
        else:
            draw()
            strip = Bbox.from_bounds(0, 0, 1, height).transformed(self._canvas.figure.transFigure)
            self._kept[part] = state, self._canvas.copy_from_bbox(strip)

    def _draw_legend(self) -> None:
        add_legend(self._ax, True)
        if legend := self._ax.get_legend():
            self._ax.draw_artist(legend)
            legend.remove()

    @styled()
    def redraw(self, draw: Callable[[Any], object]) -> None:
        """Replace what the axes show by what ``draw(ax)`` puts there."""
        if not self.watched:
            return
        ax: Any = self._ax
        for artist in self._data():
            artist.remove()
        ax.relim()
        draw(ax)
        for axis in (ax.xaxis, ax.yaxis):
            if axis.get_scale() == "linear":
                axis.get_major_locator().set_params(nbins=5)
        data = sorted(self._data(), key=lambda artist: artist.get_zorder())
        for artist in data:
            artist.set_animated(True)  # leaves it out of the frame
        # Text is most of the cost of a drawing, and it seldom changes.
        frame = ax.get_xlim(), ax.get_ylim(), ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()
        self._paint("frame", frame, self._canvas.draw, 1)
        entries = [(line.get_label(), line.get_color()) for line in ax.lines], len(ax.patches)
        self._paint("legend", entries, self._draw_legend, _LEGEND_HEIGHT)
        for artist in data:
            ax.draw_artist(artist)
        png = io.BytesIO()
        pixels = Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")
        pixels.save(png, "png", compress_type=zlib.Z_RLE)
        self.value = png.getvalue()
