"""The decorator for the parts of the stationary kernels."""

from bifkit.jit import kernel

# They allocate nothing and are called only by kernels, which hold them in their own cache. Without wrappers
# and reference counts they compile much faster.
inner = kernel(
    cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, fastmath={"reassoc", "contract"}
)
