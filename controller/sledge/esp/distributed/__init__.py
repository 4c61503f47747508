"""Solving cluster by cluster: DC-ESP, the step that V-ESP shares with it, and Dask workers."""
