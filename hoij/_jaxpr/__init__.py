"""Everything that reads or rewrites traced JAX programs (jaxprs), and so everything that a new JAX can break."""
