"""The programs that LTE and NR cells share on their nodes. They need only Python 3.8."""
