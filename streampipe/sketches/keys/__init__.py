"""How a key of any kind becomes the words that sketches hash and compare."""
