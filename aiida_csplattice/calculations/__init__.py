"""Calculation functions, CalcJobs and their parsers."""
