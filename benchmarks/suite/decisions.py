import repairable as rp

from . import workloads


class PolicyGrid:
    def setup(self):
        self.arguments = workloads.policies(10**6)
        workloads.best_policy(workloads.policies(8))

    def time_million_points(self):
        workloads.best_policy(self.arguments)

    def peakmem_million_points(self):
        workloads.best_policy(self.arguments)


class Gradient:
    def setup(self):
        self.model = rp.VacationSystem(
            **workloads.SIZES, **workloads.varied(workloads.RATES, 10**5)
        )
        self.time_five_derivatives()

    def time_five_derivatives(self):
        self.model.gradient("unavailability")


class JointOptimum:
    def setup(self):
        workloads.joint_optimum()

    def time_maximize(self):
        workloads.joint_optimum()
