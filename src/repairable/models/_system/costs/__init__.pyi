from . import by_component as by_component
from . import prices as prices
from . import rate as rate
