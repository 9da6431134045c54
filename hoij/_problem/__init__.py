"""What is estimated: the constructors, tracing, and the structures."""
