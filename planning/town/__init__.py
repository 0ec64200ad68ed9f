"""The inputs of siting in a real town: its streets, its drivers, and the places for stations."""

from planning.town.drivers import Charging, Drivers
from planning.town.loading import load_town
from planning.town.made_up import write_made_up_town
from planning.town.model import Town
from planning.town.places import Place

__all__ = ["Charging", "Drivers", "Place", "Town", "load_town", "write_made_up_town"]
