"""Running any study's scenarios: the executors, the store and the progress bar."""

from affineflow.studies.runtime.execution import Runtime
from affineflow.studies.runtime.fingerprints import symbols_of
from affineflow.studies.runtime.outcomes import Outcome
from affineflow.studies.runtime.progress import Progress
from affineflow.studies.runtime.store import Store

__all__ = ["Outcome", "Progress", "Runtime", "Store", "symbols_of"]
