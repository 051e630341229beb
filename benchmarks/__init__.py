"""Speed, memory and accuracy targets, each measured beside its peers in the same run."""
