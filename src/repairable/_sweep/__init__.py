"""Labelled sweeps over a grid, in memory or on disk, here or on Dask workers."""
