"""A client of Confluent's Schema Registry."""


class RegistryUnavailableError(Exception):
    """Nothing is known about the records yet, so they must be decoded again later. The message holds no secret."""
