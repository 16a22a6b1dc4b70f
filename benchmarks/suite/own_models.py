import repairable as rp

from . import workloads


class RuleSweep:
    def setup(self):
        self.rates = workloads.varied(workloads.RATES, 10**5)
        self.time_mean_at_1e5_points()

    def time_mean_at_1e5_points(self):
        workloads.rule_sweep(self.rates)

    def peakmem_mean_at_1e5_points(self):
        workloads.rule_sweep(self.rates)


class Tandem:
    params = ((31, 127),)
    param_names = ("capacity",)

    def setup(self, c):
        self.chain = workloads.tandem(c)
        self.chain.stationary()

    def time_solve(self, c):
        self.chain.stationary()

    def time_explore_analyse_and_solve(self, c):
        workloads.tandem(c).stationary()


class Simulation:
    def setup(self):
        self.model = rp.VacationSystem(**workloads.SIZES, **workloads.RATES)
        self.model.simulate(1, 2, 0)

    def time_ten_million_events(self):
        self.model.simulate(1e4, 100, 0)
