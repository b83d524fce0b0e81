"""The estimators: binning, destriping, maximum likelihood and filtering."""
