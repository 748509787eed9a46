"""Bayesian models, and the samplers of their posteriors."""
