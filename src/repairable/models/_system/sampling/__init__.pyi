from . import batches as batches
from . import first_failure as first_failure
from . import flows as flows
from . import long_run as long_run
from . import output as output
from . import over_time as over_time
from . import simulation as simulation
