from . import plot as plot
from . import structures as structures
from . import theory as theory
from .data.container import Data as Data
from .data.example import example as example
from .data.reader import read as read
from .errors import DataError as DataError
from .errors import FitError as FitError
from .inference.hypotest import hypotest as hypotest
from .inference.likelihood import Likelihood as Likelihood
from .inference.result import Result as Result
from .inference.statistics_fn import statistics_fn as statistics_fn
from .models.domains import interval as interval
from .models.domains import nonnegative as nonnegative
from .models.domains import positive as positive
from .models.domains import real as real
from .models.model import Hypothesis as Hypothesis
from .models.model import Model as Model
from .models.structure import structure as structure
from .simulation.power import power as power
from .simulation.power import sample_size as sample_size
from .simulation.simulate import Simulation as Simulation
from .simulation.simulate import simulate as simulate
from .simulation.study import study as study

__version__: str
