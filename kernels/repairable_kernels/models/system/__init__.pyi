from . import diagram as diagram
from . import small_chain as small_chain
from . import states as states
