"""Files that another library reads into a frame: Parquet, JSON, Stata and SAS."""

import io
import json
import re
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa

from bayestail._errors import InputError
from bayestail._limits import check_limit
from bayestail.data.formats.decoding import decode
from bayestail.data.formats.frames import check_shape, read_frame
from bayestail.data.grid import ABOVE, Grid, key
from bayestail.data.options import DEFAULT_COLUMN, Options, as_written

# pandas writes dates as milliseconds since 1970. No year or serial number comes near a day's.
_DAY_IN_MILLISECONDS = 86_400_000
_SAS_EPOCH = "1960-01-01"
# pandas reads the zero of a SAS transport file as 5.4e-79.
_SAS_ZERO = 1e-78


def _parquet(content: bytes, options: Options) -> Any:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    check_shape(file.metadata.num_rows, file.metadata.num_columns)
    sizes = (file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
    # A column of one value packs to nothing.
    size = max(sum(sizes), file.metadata.num_rows * file.metadata.num_columns)
    check_limit("file", size, "Unpacked, the Parquet file")
    return file.read()


def _flattened(record: Any, above: str = "") -> dict[str, Any]:
    if not isinstance(record, dict):
        return {above or DEFAULT_COLUMN: record}
    names = {name: ABOVE.join(filter(None, (above, name))) for name in record}
    return {
        k: v for name in record for k, v in _flattened(record[name], names[name] or " ").items()
    }


def _json_table(value: Any, options: Options) -> pd.DataFrame:
    """Take records, columns, or a header with rows, alone or under a key."""
    if isinstance(value, dict):
        if isinstance(value.get("columns"), list) and "data" in value:
            return pd.DataFrame(value["data"], columns=value["columns"])
        lists = [
            n for n, x in value.items() if isinstance(x, list) and x and isinstance(x[0], dict)
        ]
        if len(lists) > 1 and options.sheet not in lists:
            raise InputError(
                f"The file has records under {', '.join(map(repr, lists[:20]))}. Choose one, as in "
                f"{as_written('sheet', lists[0])}."
            )
        if lists:
            return _json_table(value[options.sheet if len(lists) > 1 else lists[0]], options)
        if key(options.loss_column) not in map(key, value) and all(
            isinstance(x, dict) for x in value.values()
        ):
            return _json_table(list(value.values()), options)
        if all(isinstance(column, list | dict) for column in value.values()):
            check_limit("columns", len(value), "The table")
            return pd.DataFrame(value)
        value = [value]
    if value and all(isinstance(row, list) for row in value):
        return pd.DataFrame(value[1:], columns=value[0])
    records = list(map(_flattened, value))
    check_shape(len(records), names := len(set().union(*records)))
    check_limit("padding", names * len(records) - sum(map(len, records)), "The table")
    return pd.DataFrame(records, dtype=object)


def _json(content: bytes, options: Options) -> pd.DataFrame:
    check_limit("json", len(content), "The JSON file")
    text = decode(content, options)[0].decode()
    try:
        value = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        value = [json.loads(line) for line in text.split("\n") if line.strip()]
    frame = _json_table(value, options)
    for name in frame.columns:
        if key(name) in map(key, options.date_columns or ["date"]):
            times = pd.to_numeric(frame[name], errors="coerce")
            if times.count() == frame[name].count() and (
                times.abs().median() > 10 * _DAY_IN_MILLISECONDS
            ):
                # In seconds, every date up to the year 2286 stays under 1e10.
                unit = "ms" if times.abs().max() > 1e10 else "s"
                frame[name] = pd.to_datetime(times, unit=unit)
    return frame


def _stata(content: bytes, options: Options) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        is_labelled = bool(reader.value_labels())
    named = [key(name) for name in (options.group or "group", options.censored or "censored")]
    # Labels name the groups, but must not replace amounts or years.
    if is_labelled and (columns := [name for name in frame if key(name) in named]):
        frame[columns] = pd.read_stata(io.BytesIO(content), columns=columns)
    return frame


def _sas(content: bytes, options: Options) -> pd.DataFrame:
    encoding = options.encoding or "infer"
    with pd.read_sas(
        io.BytesIO(content), format="sas7bdat", encoding=encoding, iterator=True
    ) as reader:
        check_shape(reader.row_count, reader.column_count)
        check_limit("file", reader.row_count * reader.row_length, "Unpacked, the SAS file")
        return reader.read()


def _sas_transport(content: bytes, options: Options) -> pd.DataFrame:
    with pd.read_sas(
        io.BytesIO(content), format="xport", encoding=options.encoding, iterator=True
    ) as reader:
        # pandas counts blanks within the last rows as padding, and would drop a short row.
        used = len(content.rstrip(b" ")) - reader.record_start
        reader.nobs = -(-used // reader.record_length)
        frame = reader.read()
    for name, field in zip(frame.columns, reader.fields, strict=True):
        if field["ntype"] == "numeric":
            frame[name] = frame[name].mask(frame[name].abs() < _SAS_ZERO, 0.0)
            form = field["nform"].decode().upper()
            if re.match("DATE|YYMM|DDMM|MMDD|MONYY|[EB]8601D|WORDDAT", form):
                unit = "s" if re.match("DATETIME|[EB]8601DT", form) else "D"
                frame[name] = pd.to_datetime(frame[name], unit=unit, origin=_SAS_EPOCH)
    return frame


READERS: dict[str, Callable[[bytes, Options], Any]] = {
    "Parquet": _parquet,
    "JSON": _json,
    "Stata": _stata,
    "SAS": _sas,
    "SAS transport": _sas_transport,
}


def read_data_file(kind: str, content: bytes, options: Options) -> Grid:
    """Read a file of one of these formats."""
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = READERS[kind](content, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # these readers report damage through any type of exception
        raise InputError(
            f"The {kind} file is damaged, or holds no table ({str(error)[:200]}). Export it again."
        ) from None
    return read_frame(frame)
