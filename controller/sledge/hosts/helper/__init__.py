"""The helper: the program that sledge sends to each host, to run until the connection ends.

It needs Python 3.8, the standard library and psutil, and is never written to the host's disk. The
mock runs the same `Helper` on a fake `System`.
"""
