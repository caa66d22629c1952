"""To IMOD and back, and surfaces for other programs."""
