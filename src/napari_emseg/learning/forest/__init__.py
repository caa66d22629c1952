"""Random forests on the features of pixels."""
