"""Scenes: land cover, heights and terrain on one metric grid."""
