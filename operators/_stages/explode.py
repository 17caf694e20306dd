"""The `explode` stage: a row for each element of an array."""

from typing import ClassVar

import pydantic

from operators._fields import Field
from operators._options import FieldName
from operators._stages.stage import Rows, Stage, StageOptions, Surroundings


class Explode(StageOptions):
    """Gives a row for each element of an array. The field then names the element, and `items.sku` a key within it.

    A missing field or an empty array gives no row, and any other value one.
    """

    changes_rows: ClassVar[bool] = True

    field: FieldName = pydantic.Field(description="The array.")

    def reads(self) -> set[Field]:
        return {self.field}

    def writes(self, field: Field) -> bool:
        return field.below(self.field) is not None

    def build(self, surroundings: Surroundings) -> Stage:
        paths = {field: path for field in surroundings.wanted if (path := field.below(self.field)) is not None}
        read = surroundings.element_reader(list(paths.values()))

        def explode(rows: Rows) -> Rows:
            parents, elements = read(rows.columns[self.field])
            return rows.branched(parents, {field: elements[path] for field, path in paths.items()})

        return explode
