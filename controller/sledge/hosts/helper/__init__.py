"""The program that sledge sends to each host, and that lives as long as the connection.

It needs Python 3.8, the standard library and psutil, and is never written to the host's disk. The
mock runs the same `Helper` on a fake `System`.
"""
