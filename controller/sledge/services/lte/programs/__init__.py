"""The programs that a cell runs on its node besides srsLTE. They need only Python 3.8."""
