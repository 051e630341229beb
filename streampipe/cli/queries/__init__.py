"""What `query` is made of: its small language, and the config that it stands for."""
