"""One binary per figure or benchmark. Run them from the checkout: python -m experiments.NAME."""
