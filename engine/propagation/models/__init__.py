"""The table of models, their parameters, and their evaluation."""
