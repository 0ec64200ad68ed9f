"""What a network costs, and the limits of its sites. Planners read these tables; the simulator does not."""

from typing import Annotated

from pydantic import Field

from evcs_gym.scenario.fields import MAX_CHARGERS, Amount, Name, Positive, Share, Table


class Costs(Table):
    """The costs that hold for the whole network."""

    currency: Name = "USD"
    """The currency of every price and cost in the scenario."""


class Site(Table):
    """What planners need to know about a station's place. The simulator ignores it."""

    node: Name | None = None
    """Road node, or `from→to` for a lane."""
    bus: Name | None = None
    """Bus of the feeder."""
    fixed_cost: Amount | None = None
    """Of opening the site. This and the next two default to assumed costs for the station's kind."""
    charger_cost: Amount | None = None
    """Of one charger."""
    waiting_place_cost: Amount | None = None
    """Of one waiting place."""
    existing_chargers: Annotated[int, Field(ge=0, le=MAX_CHARGERS)] = 0
    """Kept, and not paid for."""
    max_chargers: Annotated[int, Field(ge=1, le=MAX_CHARGERS)] = MAX_CHARGERS
    """Room for chargers."""
    max_waiting_places: Annotated[int, Field(ge=0, le=MAX_CHARGERS)] = 10
    """Room for waiting."""
    max_power_kw: Positive | None = None
    """Rating of the transformer, which all chargers together must stay under."""
    min_throughput: Share | None = None
    """Sizing target for this station alone."""
    max_wait_minutes: Amount | None = None
    """Sizing target for this station alone."""
