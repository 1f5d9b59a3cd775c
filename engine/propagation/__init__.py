"""From a mast and a scene to path loss: rays, profiles and the table of models."""
