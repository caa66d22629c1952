"""The correction tools. Each returns an `Edit`, and none changes the labels itself."""
