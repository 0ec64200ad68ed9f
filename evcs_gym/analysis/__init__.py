"""What can be worked out from a scenario without simulating it: its arrival rates, links and cost to simulate."""

from evcs_gym.analysis.budget import episodes_for
from evcs_gym.analysis.coupling import (
    overflow_links,
    own_rates,
    price_effects,
    price_links,
    rates_at,
    routing_of,
    separable_groups,
)
