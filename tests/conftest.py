import hhjax

# Two devices, so that every model with types also tests the split among them.
hhjax.setup(precision=64, cores=2)
