"""The decoder for each `format`. Only the one that is used is imported."""

from collections.abc import Sequence

from operators._fields import Field
from streamer._decode.decoder import Decoder
from streamer._decode.json_format import JsonDecoder
from streamer._decode.schema_options import SchemaOptions
from streamer._decode.text_format import TextDecoder
from streamer._errors import UsageError


def decoder_for(name: str, fields: Sequence[Field], schema: SchemaOptions | None) -> Decoder:
    if schema is None:
        return TextDecoder(fields) if name == "text" else JsonDecoder(fields)
    try:
        if name == "avro":
            from streamer._decode.avro_format import AvroDecoder

            return AvroDecoder(fields, schema)
        from streamer._decode.protobuf_format import ProtobufDecoder

        return ProtobufDecoder(fields, schema)
    except (ImportError, ValueError) as error:
        raise UsageError(f"format: {name}: {error}") from None
