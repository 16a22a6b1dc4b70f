from . import diagram as diagram
from . import rough_flow as rough_flow
from . import small_chain as small_chain
from . import states as states
