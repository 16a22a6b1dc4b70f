import repairable as rp

from . import workloads


class VacationSweep:
    def setup(self):
        self.rates = workloads.varied(workloads.RATES, 10**6)
        workloads.vacation_sweep(workloads.varied(workloads.RATES, 8))

    def time_million_points(self):
        workloads.vacation_sweep(self.rates)

    def peakmem_million_points(self):
        workloads.vacation_sweep(self.rates)


class VacationPoint:
    def setup(self):
        workloads.vacation_point()

    def time_one_point(self):
        workloads.vacation_point()


class DenseQbd:
    params = (workloads.QBD_SHAPES,)
    param_names = ("levels, phases",)

    def setup(self, shape):
        self.blocks = workloads.dense_qbd(*shape)
        self.time_stationary(shape)

    def time_stationary(self, shape):
        rp.Chain.from_blocks(*self.blocks).stationary()
