"""What users hand in, checked once: arrays, frames, labels and the layout of theta."""
