"""Training and evaluation of the classifier of speech, coughs and laughter. Run `fit.py`."""
