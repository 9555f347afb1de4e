"""The error analysis, which bounds the output error that an error in each signal can cause."""
