"""Finite temperature in the library: a function for each question, and results that print, plot and write."""
