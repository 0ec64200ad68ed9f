"""What our learners get beyond the plain environment, as Gymnasium wrappers that any learner can use."""

from agents.wrappers.control_variate import ControlVariate, VectorControlVariate
from agents.wrappers.views import Features, StationView, VectorFeatures, VectorStationView, ViewPolicy

__all__ = [
    "ControlVariate",
    "Features",
    "StationView",
    "VectorControlVariate",
    "VectorFeatures",
    "VectorStationView",
    "ViewPolicy",
]
