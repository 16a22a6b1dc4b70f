from . import checks as checks
from . import elimination as elimination
from . import minimum_degree as minimum_degree
from . import pattern as pattern
from . import search as search
from . import sensitivity as sensitivity
from . import stationary as stationary
