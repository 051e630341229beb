"""Fuzzes streampipe's parsers. See docs/development.md."""
