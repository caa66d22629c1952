"""The CNN-RF method of Cao, Wang, Wei, Yin and Yang (2013)."""
