"""The tables that answer questions of one fit, or of several: effects, predictions and pairs."""
