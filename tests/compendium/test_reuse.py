"""A figure's files show the same, whether or not Matplotlib is spared its repeated work."""

import contextlib
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.axis import Axis
from matplotlib.backends import _backend_pdf_ps
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.text import Text

from popmodels.compendium import figures, reuse
from popmodels.plot.style import styled

X = np.linspace(1, 9, 30)


def shared_axes(figure):
    for ax, scale in zip(figure.subplots(1, 3, sharey=True, width_ratios=[4, 1, 2]), (1, 1e-7, 1e6), strict=True):
        ax.plot(1e4 + scale * X, X**2, label=r"$\lambda_1$ of é")
        ax.set(title="A title\nof two lines", xlabel="time")
    figure.legend(loc="outside lower center")


def twins_and_colour_bar(figure):
    left, right = figure.subplots(1, 2)
    left.loglog(X, X**7)
    left.twinx().plot(X, -X)
    left.secondary_xaxis("top", functions=(np.sqrt, np.square))
    figure.colorbar(right.pcolormesh(np.outer(X, X)), label="Ж")
    right.annotate("here", (9, 9), (20, 25), arrowprops={"arrowstyle": "->"}, rotation=20)
    right.set_aspect("equal")
    right.inset_axes((0.1, 0.6, 0.3, 0.3)).bar([0, 1], [1, 2], tick_label=["a", "b"])


def other_projections(figure):
    figure.add_subplot(121, projection="3d").plot(X, X**2, np.sin(X))
    figure.add_subplot(122, projection="polar").plot(X, X)
    figure.suptitle("A long title that must be wrapped " * 6, wrap=True)


def files(draw, context, stem):
    """The PNG, and the drawing commands of the PDF's page."""
    with styled(), matplotlib.rc_context({"pdf.compression": 0}):
        draw(figure := Figure(figsize=(7, 3), layout="constrained"))
        with context():
            png = figures.render(figure)
            figures.write(figure, png, stem)
    return png, re.search(rb"stream\n(.*?)endstream", stem.with_suffix(".pdf").read_bytes(), re.DOTALL)[1]


def test_the_tested_release_is_the_pinned_one():
    pins = (Path(__file__).parents[2] / "requirements.txt").read_text(encoding="utf-8").split()
    assert f"matplotlib=={reuse.TESTED_MATPLOTLIB}" in pins


@pytest.mark.parametrize("draw", [shared_axes, twins_and_colour_bar, other_projections])
def test_the_picture_and_the_page_are_the_same(draw, tmp_path):
    png, page = files(draw, reuse.reusing, tmp_path / "spared")
    assert (png, page) == files(draw, contextlib.nullcontext, tmp_path / "plain")
    assert b"TJ" in page  # text is among what was compared


@pytest.mark.skipif(matplotlib.__version__ != reuse.TESTED_MATPLOTLIB, reason="only that release is wrapped")
@pytest.mark.parametrize("letters", ["ab1", "aЖé"])
def test_an_embedded_font_has_each_letter_in_its_stated_place(letters):
    file = findfont("DejaVu Sans")
    glyphs = [get_font(file).get_char_index(ord(letter)) for letter in letters]

    def outlines():
        with _backend_pdf_ps.get_glyphs_subset(file, glyphs) as (font, places):
            shapes = [font["glyf"][font.getGlyphName(places[glyph])] for glyph in glyphs]
            return [list(shape.getCoordinates(font["glyf"])[0]) for shape in shapes]

    with reuse.reusing():
        spared = outlines()
    assert all(spared) and spared == outlines()


def test_matplotlib_is_left_as_it_was_and_another_release_is_never_touched(monkeypatch):
    def wrapped():
        return Axis._update_ticks, Text._get_layout, _backend_pdf_ps.get_glyphs_subset

    before = wrapped()
    with pytest.raises(ZeroDivisionError), reuse.reusing():
        raise ZeroDivisionError
    assert wrapped() == before
    monkeypatch.setattr(matplotlib, "__version__", "99.0.0")
    with reuse.reusing():
        assert wrapped() == before
