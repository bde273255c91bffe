"""Models of the dynamics."""

from jaxda.core.dynamics import Dynamics
from jaxda.models.analog import Analog
from jaxda.models.delay import MackeyGlass
from jaxda.models.diffusions import DoubleWell, OrnsteinUhlenbeck, SineDiffusion
from jaxda.models.lorenz import Lorenz63, Lorenz96
from jaxda.models.maps import Linear, Map
from jaxda.models.sde import SDE

__all__ = [
    "SDE",
    "Analog",
    "DoubleWell",
    "Dynamics",
    "Linear",
    "Lorenz63",
    "Lorenz96",
    "MackeyGlass",
    "Map",
    "OrnsteinUhlenbeck",
    "SineDiffusion",
]
