"""Time ``auto`` and the viewshed in turns on a stored scene, and print the best of each as JSON."""

import json
import sys
from functools import partial

import dask
from measure import seconds_of, viewshed

import lossmap
from lossmap.analysis.speed import central_site, map_loss
from lossmap.kernels.simd.lanes import REGISTER

scene = lossmap.open_scene(sys.argv[1]).compute()
site = central_site(scene)
ours = seconds_of(partial(map_loss, scene, site, "auto"))
with dask.config.set(num_workers=1), viewshed(scene, site) as theirs:
    _compiling, *turns = [(ours(), theirs()) for _ in range(8)]
ours_s, theirs_s = map(min, zip(*turns, strict=True))
print(json.dumps({"ours_s": ours_s, "theirs_s": theirs_s, "lanes": REGISTER}))
