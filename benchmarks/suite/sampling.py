from . import workloads


class Engine:
    params = ((12, 1000), (False, True))
    param_names = ("components", "wear")

    def setup(self, components, wear):
        make = workloads.wearing_pairs if wear else workloads.exponential_pairs
        self.plant = make(components, 1 + components // 80)
        self.plant.simulate(1, 2, 0)

    def time_a_million_events(self, components, wear):
        self.plant.simulate(6e7 / components, 8, 0)


class RareEvents:
    params = ((1e-1, 1e-7),)
    param_names = ("scale",)

    def setup(self, scale):
        self.plant = workloads.exponential_pairs(100, 2, scale)
        self.plant.steady_state(0.5, method="sampling")

    def time_steady_state(self, scale):
        self.plant.steady_state(0.03, method="sampling")

    def time_mttf(self, scale):
        self.plant.mttf("sampling", 0.03)
