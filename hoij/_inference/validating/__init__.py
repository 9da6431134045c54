"""What `validate` is made of: the predictions of every row, the metrics, and the corrections for overfitting."""
