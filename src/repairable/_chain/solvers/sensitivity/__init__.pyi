from . import at_times as at_times
from . import in_long_run as in_long_run
from . import problem as problem
