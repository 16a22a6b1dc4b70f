"""Slow, plain references. They import neither `repairable` nor its kernels."""
