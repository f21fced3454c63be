"""Online spike sorting: learn units from a first stretch, then label each spike as it comes."""

from ._model import SorterModel
from ._sorter import Sorter
from ._trainer import Trainer, learn

__all__ = ["Sorter", "SorterModel", "Trainer", "learn"]
