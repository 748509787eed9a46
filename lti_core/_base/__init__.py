"""JAX settings, argument checks, small linear algebra, NumPyro, and R-hat and ESS."""
