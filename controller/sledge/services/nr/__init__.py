"""5G NR slices: shares of the resource blocks of an OCUDU gNB, with an Open5GS core."""
