"""Admit and enforce slices on a software-defined-radio testbed."""
