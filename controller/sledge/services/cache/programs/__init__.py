"""The programs that run on a node. They may use only Python 3.8 and its standard library."""
