"""Reading Kafka."""
