"""Columns of bytes, such as UUIDs and geometries, as text that can name a row or a level."""

from __future__ import annotations

from uuid import UUID

import pyarrow as pa


def is_binary(kind: pa.DataType) -> bool:
    stored = getattr(kind, "storage_type", kind)
    varying = (pa.binary(), pa.large_binary(), pa.binary_view())
    return stored in varying or pa.types.is_fixed_size_binary(stored)


def is_utf8(values: pa.Array) -> bool:
    try:
        _bytes_of(values).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def as_text(values: pa.Array) -> pa.Array:
    """A UUID in its usual form, text as it is, and any other value as hexadecimal digits."""
    content = _bytes_of(values)
    if values.type != pa.uuid() and is_utf8(content):
        return content.cast(pa.large_string())
    spell = _uuid_text if values.type == pa.uuid() else _text_or_digits
    texts = [None if value is None else spell(value) for value in content.to_pylist()]
    return pa.array(texts, pa.large_string())


def _bytes_of(values: pa.Array) -> pa.Array:
    return getattr(values, "storage", values).cast(pa.large_binary())


def _uuid_text(value: bytes) -> str:
    return str(UUID(bytes=value))


def _text_or_digits(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()
