"""Speed and accuracy measurements. Run them with `make benchmark` and `make calibration`."""
