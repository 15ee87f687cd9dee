"""See the files of a Parquet folder as one table."""

import json
from typing import Any

from daskgraph.errors import InputError, require
from daskgraph.storage.location import Location, natural_order


def open_dataset(location: Location) -> tuple[Any, list[str]]:
    """Return pyarrow's dataset, with the columns of all parts, and the keys in folders' names."""
    datasets = require("pyarrow.dataset", "parquet", "Reading Parquet")
    arrow = require("pyarrow", "parquet", "Reading Parquet")
    filesystem, root = location.resolve()
    options = {"filesystem": None if location.is_local else filesystem}  # pyarrow's follows links
    if location.is_http or not filesystem.isdir(root):
        return datasets.dataset([root], **options), []

    def is_part(path: str) -> bool:
        """Hive gives its parts no ending, and a folder may hold notes."""
        is_named = path.lower().endswith((".parquet", ".pq", ".parq"))
        return is_named or filesystem.cat_file(path, start=0, end=4) == b"PAR1"

    visible = datasets.dataset(root, arrow.schema([]), **options).files
    paths = sorted(filter(is_part, visible), key=natural_order)
    if not paths:
        raise InputError(f"{location} holds no Parquet files. Check that its export finished.")
    options |= {"partitioning": "hive", "partition_base_dir": root}
    first = datasets.dataset(paths, **options)
    schema, keys = first.schema, dict[str, Any]()
    for part in first.get_fragments():
        keys |= datasets.get_partition_keys(part.partition_expression)
        try:
            own = part.physical_schema
            if not own.equals(schema):
                schema = arrow.unify_schemas([schema, own], promote_options="permissive")
        except arrow.ArrowTypeError as error:
            raise InputError(
                f"In {location}, the part {part.path.removeprefix(root).lstrip('/')!r} has other "
                f"types than those before it ({error}). Save the parts with the same types."
            ) from None
    if schema.equals(first.schema):
        return first, list(keys)
    if described := schema.pandas_metadata:  # of the first part, whose types may have widened
        changed = {field.name for field in first.schema if field != schema.field(field.name)}
        changed -= {name for name in described["index_columns"] if isinstance(name, str)}
        kept = [each for each in described["columns"] if each.get("field_name") not in changed]
        schema = schema.with_metadata({"pandas": json.dumps(described | {"columns": kept})})
    return datasets.dataset(paths, schema, **options), list(keys)
