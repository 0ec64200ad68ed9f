"""What a plan costs and earns."""

from planning.economics.outcome import Lifetime, outcome_rows, station_profit
from planning.operation.running import FlatPrices
