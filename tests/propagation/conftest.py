import numpy as np
import pytest
from building import needed_params, place

import lossmap


@pytest.fixture(params=["map", "points"])
def loss_along(request):
    """The loss in the first row of a scene, by the sweep and by the exact walk."""

    def loss(scene, site, model="auto", params=None, cell_m=10.0):
        params = needed_params(model) | (params or {})
        if request.param == "map":
            return lossmap.coverage(scene, site, model, params, layers=["path_loss_db"]).path_loss_db.values[
                0
            ]
        points = place(np.zeros(scene.sizes["x"]), np.arange(scene.sizes["x"]), cell_m)
        return lossmap.predict(scene, site, model=model, params=params, **points).path_loss_db.values

    return loss
