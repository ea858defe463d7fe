"""The scripts that compute the accuracy figures in the docs."""
