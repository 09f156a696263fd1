"""Formulas: their syntax, the columns that they make of the metadata, and the checks of those."""
