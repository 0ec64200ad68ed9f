"""Figures. They are plain matplotlib figures, made without pyplot, so no display or global state is needed."""

from evcs_gym.plots.day import plot_day
from evcs_gym.plots.figures import save_figure

# isort: split
# For `agents`, `planning` and the commands. Only the names in `__all__` are public.
from evcs_gym.plots import figures
from evcs_gym.plots.figures import COLOURS, check_figure_path, label, new_figure

__all__ = ["plot_day", "save_figure"]
