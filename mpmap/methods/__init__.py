"""The estimators: binning, destriping, likelihood and filtering."""
