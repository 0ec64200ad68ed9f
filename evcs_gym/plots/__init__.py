"""Figures. They are plain matplotlib figures, made without pyplot, so no display or global state is needed."""

from evcs_gym.plots.day import plot_day
from evcs_gym.plots.figures import save_figure

__all__ = ["plot_day", "save_figure"]
