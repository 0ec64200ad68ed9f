"""The table of what supports what."""

from typing import Literal, get_args, get_origin

import pytest
from builders import network, station

from evcs_gym import Scenario
from evcs_gym.scenario import Demand, Overflow, Service, support
from evcs_gym.scenario.fields import Table
from evcs_gym.simulator import records


def tables_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return [annotation]
    return [table for argument in get_args(annotation) for table in tables_in(argument)]


def keys_of(table, prefix=""):
    for name, field in table.model_fields.items():
        key = prefix + name
        if get_origin(field.annotation) is Literal:
            yield from (f"{key}={choice}" for choice in get_args(field.annotation))
        elif key not in support.TABLE and tables_in(field.annotation):
            yield from keys_of(tables_in(field.annotation)[0], f"{key}.")
        else:
            yield key


def test_every_field_and_every_choice_of_a_scenario_is_classified():
    assert set(keys_of(Scenario)) == set(support.TABLE), "say in evcs_gym/scenario/support.py which methods support it"


def test_the_kernel_has_a_code_for_every_choice():
    for table, field, codes in [
        (Scenario, "objective", records.OBJECTIVES),
        (Demand, "model", records.DEMAND_MODELS),
        (Overflow, "rule", records.OVERFLOW_RULES),
        (Service, "distribution", records.DISTRIBUTIONS),
    ]:
        assert set(get_args(table.model_fields[field].annotation)) == set(codes)


@pytest.mark.parametrize("method", support.METHODS)
def test_what_the_table_does_not_list_is_unsupported(method, monkeypatch):
    assert support.unsupported(network(station(efficiency=0.9)), method) == []
    monkeypatch.delitem(support.TABLE, "stations.efficiency")
    (reason,) = support.unsupported(network(station(f"new to {method}", efficiency=0.9)), method)
    assert f"station 'new to {method}' has stations.efficiency" in reason


def test_a_feature_counts_only_where_it_has_an_effect():
    assert not support.unsupported(network(station(patience_minutes=5, waiting_places=0)), "exact")
    assert support.unsupported(network(station(patience_minutes=5)), "exact") == ["station 'a' has impatient drivers"]
    assert not support.unsupported(network(station(pv_kw=5)), "exact")
    assert support.unsupported(network(station(pv_kw=5), objective="profit"), "exact")
