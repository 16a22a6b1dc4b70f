from . import cache as cache
from . import compiling as compiling
from . import interpreter as interpreter
from . import jit as jit
from . import team as team
