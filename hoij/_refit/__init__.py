"""Many weight vectors: batches, error estimates and repair."""
