"""Stands in for GNU Radio. Blocks pass whole frames along their connections, with no modulation.

Each stand-in takes the real one's arguments, and fails where the real one was seen to fail.
"""
