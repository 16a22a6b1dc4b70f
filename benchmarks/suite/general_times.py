import numpy as np

from . import workloads


class ThreeUnit:
    def setup(self):
        self.scales = workloads.varied(workloads.THREE_UNIT_SCALES, 1000)
        self.time_curve_at_200_times()
        self.time_steady_state_at_1000_points()

    def time_steady_state_at_1000_points(self):
        workloads.three_unit(**self.scales).steady_state()

    def time_curve_at_200_times(self):
        workloads.three_unit(**workloads.THREE_UNIT_SCALES).transient(np.linspace(0.1, 20, 200))
