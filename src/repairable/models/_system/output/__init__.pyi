from . import distribution as distribution
