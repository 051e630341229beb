"""What the formats that are lines of text share: lines become cells, and cells become columns."""
