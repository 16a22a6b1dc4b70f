from . import importance as importance
from . import mttf as mttf
from . import reliability as reliability
from . import transient as transient
