import numba

import repairable as rp

from . import workloads


class AgingCurve:
    params = (("auto", "ode", "euler"),)
    param_names = ("method",)

    def setup(self, method):
        self.time_200_times(method)

    def time_200_times(self, method):
        workloads.aging_curve(method=method)


class AgingSweep:
    def setup(self):
        self.rates = workloads.varied(workloads.AGING_RATES, 1000)
        workloads.aging_curve()

    def time_1000_points(self):
        workloads.aging_curve(self.rates)

    def peakmem_1000_points(self):
        workloads.aging_curve(self.rates)


class Inversion:
    def setup(self):
        self.transform = numba.njit(workloads.two_poles)
        self.time_talbot()

    def time_talbot(self):
        rp.invert_laplace(self.transform, workloads.INVERSION_TIMES, "talbot")
