"""What is estimated: a problem's constructors, the tracing of its functions, and the structures that evaluate it."""
