"""Kalman filters, the difference equation, and the responses of many systems at once."""
