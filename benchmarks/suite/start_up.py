"""Import plus the first answer, in a new process."""

from . import workloads


class WarmStart:
    def setup(self):
        workloads.vacation_point()

    def timeraw_first_answer(self):
        return workloads.FIRST_ANSWER


class ColdStart:
    repeat = 2

    def timeraw_first_answer(self):
        empty_cache = (
            "import os, tempfile; folder = tempfile.TemporaryDirectory(); "
            "os.environ['NUMBA_CACHE_DIR'] = folder.name"
        )
        return workloads.FIRST_ANSWER, empty_cache
