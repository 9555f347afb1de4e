"""Steps 1 to 3 of SMPTE RDD 31, which convert packed sensor words to sensor RGB."""
