"""What Kafka and the in-process log share: partitions, their offsets and their event times."""
