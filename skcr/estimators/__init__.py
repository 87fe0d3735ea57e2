"""Internal: the ten estimators, one to a file. Import them from `skcr`."""
