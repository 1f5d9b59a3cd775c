from . import datasets as datasets
from .core.errors import InputError as InputError
from .core.errors import InputWarning as InputWarning
from .core.errors import RangeWarning as RangeWarning
from .core.site import Site as Site
from .inputs.geodata.build import build_scene as build_scene
from .inputs.scene.make import make_scene as make_scene
from .inputs.scene.store import open_scene as open_scene
from .inputs.scene.store import write_scene as write_scene
from .inputs.tables.measurements import read_measurements as read_measurements
from .inputs.tables.points import read_points as read_points
from .inputs.tables.sites import read_sites as read_sites
from .network.maps import coverage as coverage
from .network.maps import path_features as path_features
from .network.points import predict as predict
from .network.results.store import open_result as open_result
from .propagation.models.broadcast import blaunstein_sensitivities as blaunstein_sensitivities
from .propagation.models.broadcast import path_loss as path_loss

__version__: str
