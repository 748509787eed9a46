"""The state-space model, its structure and its invariants."""
