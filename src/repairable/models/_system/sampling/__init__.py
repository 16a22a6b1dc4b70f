"""Answers by Monte Carlo sampling, with a 99% confidence interval, where nothing exact will do."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
