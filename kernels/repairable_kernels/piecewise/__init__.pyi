from . import collocation as collocation
from . import kinks as kinks
from . import members as members
from . import poisson as poisson
from . import tables as tables
from . import transforms as transforms
from . import volterra as volterra
