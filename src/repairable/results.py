"""The types of results, for annotations and `isinstance`. Models make them; you need not."""

from repairable._core.result import Result
from repairable._fitting.results import GeometricProcessFit
from repairable._optimise.mixed import Optimum
from repairable._optimise.parabolic import ParabolicSearch, Trial
from repairable.models._aging import (
    AgingFacilitySimulation,
    AgingFacilitySteadyState,
    AgingFacilityTransform,
    AgingFacilityTransient,
)
from repairable.models._deteriorating import DeterioratingSimulation, Policy, Rates
from repairable.models._system.output_result import Output
from repairable.models._system.results import (
    ByComponent,
    Importance,
    SystemMeasures,
    SystemSimulation,
    SystemSteadyState,
    SystemTransient,
)
from repairable.models._three_unit import (
    ThreeUnitSimulation,
    ThreeUnitSteadyState,
    ThreeUnitTransform,
    ThreeUnitTransient,
)
from repairable.models._vacation import (
    VacationSimulation,
    VacationSteadyState,
    VacationTransform,
    VacationTransient,
)

__all__ = [
    "AgingFacilitySimulation",
    "AgingFacilitySteadyState",
    "AgingFacilityTransform",
    "AgingFacilityTransient",
    "ByComponent",
    "DeterioratingSimulation",
    "GeometricProcessFit",
    "Importance",
    "Optimum",
    "Output",
    "ParabolicSearch",
    "Policy",
    "Rates",
    "Result",
    "SystemMeasures",
    "SystemSimulation",
    "SystemSteadyState",
    "SystemTransient",
    "ThreeUnitSimulation",
    "ThreeUnitSteadyState",
    "ThreeUnitTransform",
    "ThreeUnitTransient",
    "Trial",
    "VacationSimulation",
    "VacationSteadyState",
    "VacationTransform",
    "VacationTransient",
]
