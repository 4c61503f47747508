"""`serve`: a loop that keeps a testbed converged, and the API through which tenants rent it.

Import the module that you need. `tokens` loads no web framework, and `serving` starts it all.
"""
