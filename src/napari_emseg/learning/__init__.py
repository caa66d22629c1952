"""Networks, forests, training, inference and model files. The only code that imports torch."""
