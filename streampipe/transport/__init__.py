"""What sources, sinks and the runtime share to reach threads, disks, sockets and Kafka."""
