"""The event engine for plants of components, which both `simulate` and the sampled answers use.

`engine` changes a plant's state at a cost that grows only with the logarithm of its size. `forcing`
makes rare failures common, by importance sampling. `runs` joins the two, and scores each run.
"""
