from . import steady_state as steady_state
