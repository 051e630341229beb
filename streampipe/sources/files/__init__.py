"""What the sources that read files and pipes share."""
