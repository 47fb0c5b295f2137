"""`Fit` and `MLE`, and their comparison, averaging and storage."""
