"""Small kernels for the tests of the cache, which needs a function's source to be in a file."""

from parsat.runtime.compiled import kernel


@kernel
def cube(x):
    return x * x * x


def adding(k):
    return kernel(lambda x: x + k)
