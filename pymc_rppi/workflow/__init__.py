"""Whole fits, their comparison, plots, the report and saved results."""
