"""Plants with one FIFO crew and exponential lives, whose repairs take any time."""
