"""Observation operators."""

from jaxda.observe.gaussian import Function, Identity, Linear, Subset
from jaxda.observe.likelihood import Likelihood

__all__ = ["Function", "Identity", "Likelihood", "Linear", "Subset"]
