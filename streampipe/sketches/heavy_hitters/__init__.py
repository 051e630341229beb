"""`HeavyHitters`: the heaviest keys, by weighted Misra-Gries."""
