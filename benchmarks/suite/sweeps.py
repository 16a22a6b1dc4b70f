import tempfile

import repairable as rp

from . import workloads


class Sweep:
    def setup(self):
        rp.sweep(workloads.over_grid, {"repair_rate": [1.0, 2.0]})

    def time_1e7_points_in_memory(self):
        rp.sweep(workloads.over_grid, workloads.GRID)

    def peakmem_1e7_points_to_disk(self):
        with tempfile.TemporaryDirectory() as folder:
            rp.sweep(workloads.over_grid, workloads.GRID, store=folder)


class Dask:
    params = ((1, 2),)
    param_names = ("workers",)

    def setup(self, workers):
        from distributed import Client

        # Threads, since asv's own process cannot be the parent of spawned workers.
        self.client = Client(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            dashboard_address=None,
            host="127.0.0.1",
        )
        workloads.aging_curve()

    def teardown(self, workers):
        self.client.close()

    def time_transient_sweep(self, workers):
        rp.sweep(workloads.curves_over_grid, workloads.CURVE_GRID, client=self.client)


class Cuda:
    def setup(self):
        try:
            with rp.target("cuda"):
                workloads.vacation_point()
        except (ImportError, RuntimeError) as error:
            raise NotImplementedError(error) from error  # asv's way to skip
        self.rates, self.policies = (
            workloads.varied(workloads.RATES, 10**6),
            workloads.policies(10**6),
        )

    def time_vacation_sweep(self):
        with rp.target("cuda"):
            workloads.vacation_sweep(self.rates)

    def time_policy_grid(self):
        with rp.target("cuda"):
            workloads.best_policy(self.policies)
