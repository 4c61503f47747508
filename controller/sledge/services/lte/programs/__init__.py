"""What a cell runs on its node besides srsLTE. Python 3.8, with the standard library only."""
