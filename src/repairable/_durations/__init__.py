"""Random durations: what users may give, and the forms in which kernels take them."""
