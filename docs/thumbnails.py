"""Each tutorial's thumbnail is one panel of its first figure, without the small print."""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
from sphinx_gallery.scrapers import matplotlib_scraper

DRAWN = Path(__file__).parent / "_build" / "thumbnails"
#: The panel to show, by the tutorial's number, if it is not the last one.
PANELS = {"03": 3, "06": 1, "08": 0, "18": 0, "20": 0}
_done = set()


def scraper(block, block_vars, gallery_conf):
    """Save the figures as usual, and then redraw one of them."""
    figures, name = list(map(plt.figure, plt.get_fignums())), Path(block_vars["src_file"]).stem
    text = matplotlib_scraper(block, block_vars, gallery_conf)
    if figures and name not in _done:
        _done.add(name)
        DRAWN.mkdir(parents=True, exist_ok=True)
        _keep_one_panel(figures[0], PANELS.get(name[:2], -1))
        figures[0].savefig(DRAWN / f"sphx_glr_{name}_thumb.png", dpi=100)
    return text


def _keep_one_panel(figure, number):
    ax = [each for each in figure.axes if each.get_label() != "<colorbar>"][number]
    for other in (*figure.axes, *figure.legends, *figure.texts):
        other.set_visible(other is ax)
    figure.set_layout_engine("none")
    figure.set_size_inches(4, 2.8)
    ax.set(position=(0.02, 0.02, 0.96, 0.96), anchor="C", title="")
    ax.set_axis_off()
    if ax.get_legend():
        ax.get_legend().remove()
    for line in ax.lines:
        line.set(linewidth=2 * line.get_linewidth(), markersize=1.6 * line.get_markersize())


def install(app, *_):
    """Replace the gallery's own, which shrink a whole row of panels."""
    shutil.copytree(DRAWN, Path(app.srcdir) / "tutorials/images/thumb", dirs_exist_ok=True)
