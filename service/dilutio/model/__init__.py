"""One description of the process, for observers, controllers, `fit` and `optimize`."""

from dilutio.model.network import Network, OnModel
from dilutio.model.settings import Model
from dilutio.model.tank import Tank

__all__ = ["Model", "Network", "OnModel", "Tank"]
