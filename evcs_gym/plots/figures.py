"""What all figures share: their look, users' text, and saving."""

import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from evcs_gym.errors import InputError
from evcs_gym.io.files import PathLike, check_writable, replacing
from evcs_gym.io.text import printable

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#444444", "#8B6D3F", "#999999", "#6A3D9A")


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    """Return a figure of `size` inches and its two-dimensional array of axes. The options are those of `subplots`."""
    figure = Figure(size, dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
        ax.set_axisbelow(True)
        ax.set_prop_cycle(color=COLOURS)
    return figure, axes


def label(text: str, width: int = 32) -> str:
    """Return a user's text, shortened to `width` characters, in a form that matplotlib shows literally."""
    if len(text) > width:
        text = f"{text[: width // 2 - 1]}…{text[-(width // 2) :]}"
    text = printable(text).replace("$", r"\$")  # a dollar sign would start a formula
    return f" {text}" if text.startswith("_") else text  # an underscore would hide it from a legend


def check_figure_path(path: PathLike, *, force: bool) -> None:
    """Raise, before the work is done, the InputError that `save_figure` would raise afterwards."""
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: give the figure a name that ends in .png, .svg or .pdf")
    check_writable(path, force=force)


def save_figure(figure: Figure, path: PathLike, *, force: bool = True) -> None:
    """Write a figure to a file, whole or not at all.

    Args:
        figure: A matplotlib figure.
        path: The file. Its suffix, .png, .svg or .pdf, chooses the format. Missing folders are made.
        force: Whether to replace an existing file. Unlike `save_scenario`, this function does so by default.

    Raises:
        InputError: If the suffix is another, the file exists and `force` is off, or it cannot be written.

    Example:
        >>> save_figure(Figure(), "empty.svg")
        >>> Path("empty.svg").exists()
        True
    """
    check_figure_path(path, force=force)
    with replacing(path, force=force) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(scratch)
