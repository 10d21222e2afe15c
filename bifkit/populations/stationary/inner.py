"""The decorators for kernels that allocate nothing."""

from bifkit.jit import kernel

# These are called only by kernels, which hold them in their own cache. Without wrappers and reference counts
# they compile much faster.
inner = kernel(
    cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, fastmath={"reassoc", "contract"}
)

# These are called from Python too, which brings the arrays for their results.
outer = kernel(no_cfunc_wrapper=True, _nrt=False)
