"""The fit: finding the root at unit weights, factorizing its Jacobian, and defining the unit of error."""
