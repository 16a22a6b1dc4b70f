from . import draws as draws
from . import queues as queues
from . import units as units
