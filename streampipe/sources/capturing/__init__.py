"""Live capture on Linux: the kernel's packet ring, and the filter in front of it."""
