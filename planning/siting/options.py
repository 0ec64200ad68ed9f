"""The settings of the siting methods."""

from typing import Annotated, Literal

from pydantic import Field

from evcs_gym.scenario.fields import Amount, Positive, Table
from planning.traffic import Adoption

Method = Literal["flow-capture", "refuelling", "profit", "robust", "stochastic", "nominal", "wait-limit"]
Count = Annotated[int, Field(ge=0, le=100_000)]


class SiteOptions(Table):
    method: Method = "flow-capture"
    adoption: Adoption = Adoption()
    time_limit: Positive = 120.0
    """Seconds for the search."""
    fast: Count | None = None
    """flow-capture, refuelling: new fast stations. If no count and no budget is given: 4, with 3 lanes and 1 lot."""
    wireless: Count | None = None
    """flow-capture: wireless lanes."""
    parking: Count | None = None
    """flow-capture: parking lots."""
    budget: Amount | None = None
    """flow-capture: money for the sites, without their chargers."""
    range_km: Positive | None = None
    """flow-capture, refuelling: vehicles start with half of it. By default 24 on Nguyen-Dupuis, else the mean trip."""
    round_trip: bool = False
    """flow-capture: the vehicle must also get back along the same route."""
    max_sites: Annotated[int, Field(ge=1, le=500)] = 40
    """Other methods: candidates to choose among, if they are not listed."""
    loss: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """robust, stochastic, nominal: the share of drivers who may find no charger."""
    gamma: Amount = 1.0
    """robust: how many demand points may be at their highest at once."""
    deviation: Annotated[float, Field(ge=0, le=1)] = 0.3
    """robust, stochastic: of each point's demand, as a share."""
    linear_rule: bool = False
    """robust, stochastic, nominal: the paper's rule in place of Erlang B."""
    max_wait_minutes: Positive = 30.0
    """wait-limit: at the worst moment."""
    customer: Literal["vehicle", "kwh"] = "vehicle"
    """wait-limit: what queues. Tang et al. queue units of energy, which promises shorter waits."""
