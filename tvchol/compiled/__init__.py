"""Tools for compiled code: decorators, vector lanes, random streams and small dense algebra.

- Four lanes match the default four chains. Work without a recursion takes four dates at once: see wide.py.
- Use single precision only where an error of 1e-7 cannot add up.
- Kernels release the GIL and return often, so that Ctrl-C and Dask's heartbeats get through.
- Numba misses a change to a callee in another file. So the cache folder is named after a hash of every file in this
  package or that mentions it. A damaged cache file compiles everything again too.
- A `@helper` is optimised only inside the kernel that calls it. That and the cache's folder override parts of numba
  that are not public, so check jit.py and cache.py first when a new numba fails.
- stages/compiling.py compiles independent kernels in separate processes.
"""
