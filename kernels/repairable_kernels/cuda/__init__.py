"""CUDA forms of the kernels: one thread a point, with the point as the last axis of every array."""
