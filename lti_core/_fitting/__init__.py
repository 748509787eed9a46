"""The calls that lead from data to a posterior."""
