"""Internal: build, recognise and check `y`."""
