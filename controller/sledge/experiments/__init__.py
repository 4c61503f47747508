"""The paper's numerical studies. Only `figures` loads matplotlib."""

from sledge.experiments.instances import generate
from sledge.experiments.studies import STUDIES, Study
from sledge.experiments.sweep import Estimate, estimates, sweep

__all__ = ["STUDIES", "Estimate", "Study", "estimates", "generate", "sweep"]
