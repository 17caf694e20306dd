"""`format: avro`."""

from collections.abc import Iterable, Sequence

from operators._arrays import Bytes
from operators._fields import Field
from operators._texts import Texts
from streamer._decode.avro_program import Program, compile_program
from streamer._decode.avro_reader import transcribe
from streamer._decode.avro_schema import parse_schema
from streamer._decode.paths import Wanted
from streamer._decode.registry import Registry, Source
from streamer._decode.schema_decoder import RegistrySchemas, SchemaDecoder, read_schema_file
from streamer._decode.schema_options import SchemaOptions
from streamer._limits import NESTING_DEPTH
from streamer._records import Outcome


class AvroDecoder(SchemaDecoder):
    """Raises ValueError if a file of `schema` is unusable."""

    def __init__(self, fields: Sequence[Field], schema: SchemaOptions) -> None:
        if schema.message is not None:
            raise ValueError("schema.message is only for protobuf")
        if schema.file is None:
            super().__init__(fields, RegistrySchemas(Registry(schema, "AVRO"), _registered))
            return
        try:
            local = _AvroSchema([read_schema_file(schema.file)], is_local=True)
        except ValueError as error:
            raise ValueError(f"{schema.file}: {error}") from None
        super().__init__(fields, local)


def _registered(sources: list[Source]) -> "_AvroSchema":
    return _AvroSchema([source.text for source in sources], is_local=False)


class _AvroSchema:
    def __init__(self, texts: Iterable[str | bytes], *, is_local: bool) -> None:
        self._root = parse_schema(texts)
        self._is_local = is_local
        self._programs: dict[Wanted, Program] = {}

    def transcribe(self, payloads: Texts, wanted: Wanted) -> tuple[Bytes, Texts]:
        if wanted not in self._programs:
            self._programs[wanted] = compile_program(self._root, wanted)
        return transcribe(self._programs[wanted], payloads)

    def explain(self, payload: bytes) -> str:
        if self._is_local and payload.startswith(b"Obj\x01"):
            return "it is an Avro container file, not one record"
        if self._is_local and payload.startswith(b"\0\0"):
            return "it does not fit the schema and seems to have a schema registry's prefix; set schema.registry"
        if self.transcribe(Texts.from_bytes([payload]), frozenset())[0][0] == Outcome.MALFORMED:
            return "it does not fit its Avro schema"
        return f"it nests deeper than {NESTING_DEPTH} levels, or holds far more values than bytes"
