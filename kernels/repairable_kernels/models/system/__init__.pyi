from . import bdd as bdd
from . import diagram as diagram
from . import one_crew as one_crew
from . import ordering as ordering
from . import output as output
from . import rough_flow as rough_flow
from . import small_chain as small_chain
from . import states as states
