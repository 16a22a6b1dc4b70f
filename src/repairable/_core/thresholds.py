"""The sizes at which the package changes method, splits work into batches, or grows an array.

They decide how fast an answer comes, and never what it is. Code reads each as `thresholds.NAME`
when it needs it, so that `changed` can send a small problem down a large one's path. The tests do
that with every name here. Sizes that are compiled into a kernel stay beside it, and are small
enough for tests to reach both sides.
"""

from collections.abc import Iterator
from contextlib import contextmanager

# Sweeps and their arguments.

# A chunk of a sweep takes about this long, which dwarfs the cost of handing it to a thread.
CHUNK_NANOSECONDS = 2.4e6
# Work that takes longer leaves the main thread free to answer Ctrl-C.
SLOW_NANOSECONDS = 2e8
# The most points in a chunk whose arguments must be converted or expanded.
COPIED_POINTS = 2**15
# A device needs far more points at once than a core does.
DEVICE_CHUNK_DOUBLES = 2**24
# A result of this size is aligned to huge pages, which are quicker to touch for the first time.
HUGE_PAGES_FROM_BYTES = 2**23
# Larger arguments and sparse generators are viewed rather than copied, so that a sweep needs no
# memory beyond its inputs and outputs, and a chain is solved in three times its own.
COPY_ARGUMENT_UP_TO_BYTES = 2**20
COPY_GENERATOR_UP_TO_BYTES = 2**26
# Up to this many values, `argmin` finds an extreme sooner than a reduction does.
FEW_VALUES = 2**11
# Values and rates are checked in batches that stay in the cache.
VALUES_CHECKED_AT_ONCE = 2**18
RATES_CHECKED_AT_ONCE = 2**20
# The most bytes in a stored chunk of `sweep`, and the points from which a trial run pays.
STORED_CHUNK_BYTES = 64 * 2**20
REHEARSE_FROM_POINTS = 2**17
# The whole-number combinations that `maximize` tries at once, by its number of real variables.
COMBINATIONS_AT_ONCE = (2**18, 2**10, 2**7)

# Building a chain.

# The points that a rule is given at once while its states are explored.
RULE_POINTS_AT_ONCE = 2**14
# A rule's sweep with up to this many rates keeps them.
KEEP_RATES_UP_TO = 2**20
# A compiled explorer's first batch of successors, and the states it expands between checkpoints.
FIRST_BATCH = 2048
FIRST_STRIDE = 1024
# Its arrays grow by the first factor, and from the given length by the second.
GROWTH, LATE_GROWTH, LATE_GROWTH_FROM = 8, 3, 2**21
# It copies what it found out of its larger arrays if there are fewer transitions than this.
TRIM_UP_TO_TRANSITIONS = 2**16
KEYS_NUMBERED_AT_ONCE = 2**14
# A PRISM model with more states searches for a state, until a dict of them all would pay.
LOOK_UP_BY_DICT_UP_TO = 50_000
# A graph remembers this many analyses, or the second number from a million transitions on.
REMEMBERED, REMEMBERED_IF_LARGE = 64, 6

# Any question about a chain.

# One chain of so few states is solved as a dense matrix, at up to so many times.
DENSE_UP_TO_STATES = 64
DENSE_UP_TO_TIMES = 16
# A chunk of a chain's sweep holds about this many numbers.
CHUNK_DOUBLES = 2**19
# Eight points run together while one has so few numbers, or its matrix so few entries.
LANES_UP_TO_DOUBLES = 2**21
LANES_UP_TO_ENTRIES = 2_000_000
# The analysis and solution of a larger chain leave the main thread free for Ctrl-C.
SLOW_FROM_STATES = 2000
# Longer sums over states are taken pairwise, which is slower to start but loses fewer digits.
PLAIN_SUM_UP_TO = 16
PLAIN_DOT_UP_TO = 200

# Elimination.

# Chains of so few states are eliminated without an estimate of the cost.
ELIMINATE_UP_TO_STATES = 400
ELIMINATE_OVER_TIME_UP_TO_STATES = 100
# Work that is never worth avoiding, and the most that is worth spending once iteration has failed.
QUICK_NANOSECONDS = 2e7
REASONABLE_NANOSECONDS = 1.2e11
# Levels up to this width are eliminated in their own order; wider ones by minimum degree.
NARROW_LEVELS = 12
# A generator this large, with a sixteenth of its entries filled, is eliminated as one dense block.
DENSE_GENERATOR_FROM_STATES = 24
# From this much work, sparse elimination is compared with dense blocks on the chain's levels.
DENSE_LEVELS_FROM_OPERATIONS = 1e8
# BLAS does this many operations in the time of one of the sparse elimination's.
DENSE_ADVANTAGE = 12
# A QBD that takes this long is eliminated from both ends, on two threads.
BOTH_ENDS_FROM_NANOSECONDS = 5e6
# A long sweep of a tiny chain runs 32 points together.
QUADS_FROM_POINTS, QUADS_UP_TO_ENTRIES = 256, 2000
# A larger elimination is too much for one CUDA thread.
DEVICE_UP_TO_OPERATIONS = 1e6

# Iteration and uniformisation.

# A sweep costs this much for each entry of the matrix, and as much as 30,000 entries to start.
ITERATION_NANOSECONDS = 0.7
# Threads share a level in chunks of at least this many states.
LEAST_CHUNK_STATES = 384
# Each further thread needs this many entries of the matrix to pay for its waiting.
ENTRIES_A_THREAD = 60_000
# Operations on whole vectors are shared among threads, or kept in the cache, in runs this long.
SHARED_RUN = 2**16
CACHED_RUN = 2**15
# From here on memory counts, and Anderson's acceleration keeps fewer iterates.
SHALLOW_MIXING_FROM_STATES = 2**19
# Sweeps that have more steps than this still to go give way to aggregation.
SWEEP_PATIENCE = 150
# An aggregated chain with more states is visited twice in a cycle.
REVISIT_FROM_STATES = 400
# Uniformisation keeps a sum for each of up to this many fields, and whole vectors for more.
MOST_SUMS = 32
# Past this many steps, it pays to stop the closed classes that no field looks at.
TICKS_TO_SETTLE = 2000
# A horizon of so many steps repays solving for the limit, if the first steps have not settled.
LIMIT_PAYS_FROM_STEPS, STEPS_BEFORE_LIMIT = 6000, 256
# Past this many steps, rounding uses up the default tolerance.
MOST_STEPS = 5e5
# Arnoldi's method costs about this many long runs by iteration, for each window of times.
ARNOLDI_SOLVES = 60
# A small chain is uniformised in lanes while its steps, at all times together, are this few.
SHORT_HORIZON_STEPS = 1000
# A gradient over time takes this many steps before it weighs any other method.
FIRST_TANGENT_STEPS = 2000.0

# Periodic actions.

# Up to this many states, each interval is one dense matrix; up to the second, so is each action.
PERIODIC_DENSE_UP_TO_STATES = 500
DENSE_ACTION_UP_TO_STATES = 64
# Past this many actions on the way to a time, whole cycles are taken at once.
ACTIONS_ONE_BY_ONE = 32
# The most states at the start of a cycle whose matrix is formed: it takes 8 bytes times the square.
CYCLE_MATRIX_UP_TO_STATES = 4000
# Iterating for one cycle costs about as much as this many rows of that matrix, which share lanes
# and threads.
ROWS_A_CYCLE = 12.0
# Where that matrix is too large, the power method gives up after this many cycles.
MOST_CYCLES = 3000

# Plants.

# A joint chain of up to this many states is never truncated.
WHOLE_UP_TO_STATES = 20_000
# A lone component's phases are followed over time as a chain, if that has up to this many states.
PHASES_OVER_TIME_UP_TO_STATES = 200
# So are those of a plant with one crew, which otherwise is solved at the starts of its repairs.
PHASES_WITH_ONE_CREW_UP_TO_STATES = 200
# A truncated chain that cannot meet `tol` still grows to so many states: a second or two.
QUICK_TRUNCATION_STATES = 800_000
# A point is sampled for about two seconds, which is the first number of events; or for up to the
# second number if that meets `tol`.
USUAL_EVENTS, REASONABLE_EVENTS = 4e7, 1e9
# A small chain goes from its components' numbers to its measures in one kernel, which always fills
# eight lanes. A longer elimination is better done a point at a time.
SMALL_PLANT_UP_TO_OPERATIONS = 2e5
# With tests, so few states are quicker together than through an integral over their period.
TESTED_TOGETHER_UP_TO_STATES = 64
# Independent components are followed through a common period that has up to this many tests.
TESTS_IN_A_SHORT_PERIOD = 400
# A larger plant's reliability is the product of those of its parts in series.
SERIES_TOGETHER_UP_TO_STATES = 2000
# A plant's points are solved, and its curves evaluated, in batches of about this many numbers.
PLANT_CHUNK_NUMBERS = 2**20
PLANT_DOUBLES_AT_ONCE = 2**22
# Joint chains are kept for the next call while they have so few transitions in all.
KEPT_TRANSITIONS = 5_000_000
# A decision diagram is tried in the order given for this many steps, or this many for each of its
# operations, before other orders join in.
GIVEN_ORDER_STEPS, GIVEN_ORDER_STEPS_AN_OPERATION = 2**14, 8
# The steps of building a diagram, or the nodes that are evaluated, between checks for Ctrl-C.
DIAGRAM_STEPS_AT_ONCE = 2**19

# Durations, transforms and the published models.

# A sweep of up to this many distributions keeps their tables; a larger one is tabulated in batches.
KEEP_TABLES_UP_TO = 256
MEMBERS_AT_ONCE = 2048
# The censored records of a gamma fit that are integrated at once. Each takes some 250 nodes.
TAILS_AT_ONCE = 128
# The values of a Laplace transform that are asked for at once.
NODES_AT_ONCE = 2**19
FREQUENCIES_AT_ONCE = 2**16
# With this many times for each knot, an inverse on Talbot's contours is interpolated.
INTERPOLATE_FROM_TIMES_A_KNOT = 10
# The points of a deteriorating system that share their tables, for given ages and for a search.
AGE_LIMITS_AT_ONCE = 2**15
AGE_SEARCHES_AT_ONCE = 2**10
# For so few ages, the failures after so many are tabulated in blocks rather than one by one.
BLOCKS_UP_TO_AGES = 32
BLOCKS_FROM_FAILURES = 48
# The terms of an n-th life's distribution, at all times together, that are evaluated at once.
MIXTURE_VALUES_AT_ONCE = 2**20
# An ageing facility with more states tries a Fourier series before the integrator.
AGING_FOURIER_FROM_STATES = 5000
# A three-unit system with phase-type times is solved as a chain up to this size.
THREE_UNIT_CHAIN_UP_TO_STATES = 400


@contextmanager
def changed(**values: object) -> Iterator[None]:
    """Give thresholds other values for a while, in all threads. This is for tests."""
    usual = {name: globals()[name] for name in values}
    globals().update(values)
    try:
        yield
    finally:
        globals().update(usual)
