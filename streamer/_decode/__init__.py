"""From the bytes of records to columns of the fields that the config names."""
