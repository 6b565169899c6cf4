"""Labels that Matplotlib shows as they were written."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from eqjax.report.document import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def literal(label: object) -> str:
    """Return a label with its dollar signs escaped, since Matplotlib reads text between them as mathematics."""
    return printable(str(label)).replace("$", r"\$")


def add_legend(ax: "Axes", artists: Sequence["Artist"], place: Literal["best", "upper left"] = "best") -> None:
    """Matplotlib would leave out a label that starts with an underscore, so the labels are set afterwards."""
    legend = ax.legend(artists, ["label"] * len(artists), fontsize="small", loc=place)
    for text, artist in zip(legend.get_texts(), artists, strict=True):
        text.set_text(str(artist.get_label()))
