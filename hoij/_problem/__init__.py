"""What is estimated: constructors, input checks, precision and devices."""
