"""From a scene and a site to path features: by the sweep, tile by tile, or by the exact walk."""
