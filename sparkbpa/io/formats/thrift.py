"""As much of Thrift's compact protocol as Parquet's page headers and a minimal footer need.

A struct is a dict from field numbers to values. Parquet's `parquet.thrift` names the fields.
"""

from __future__ import annotations

from typing import Any, BinaryIO

Struct = dict[int, Any]

TRUE, FALSE, I32, I64, BINARY, LIST, STRUCT = 1, 2, 5, 6, 8, 9, 12


class Long(int):
    """An integer that is written as an i64. A plain one is written as an i32."""


_TYPES = {int: I32, Long: I64, bytes: BINARY, list: LIST, dict: STRUCT}


def read_struct(stream: BinaryIO) -> Struct:
    """The struct at the stream's position. A type that no page header has raises a ValueError."""
    struct: Struct = {}
    number = 0
    while True:
        step, kind = divmod(_read_byte(stream), 16)
        if not kind:
            return struct
        number = number + step if step else _read_integer(stream)
        struct[number] = _read_value(stream, kind)


def read_varint(stream: BinaryIO) -> int:
    """An unsigned integer of seven bits to a byte, lowest first."""
    value = 0
    for shift in range(0, 64, 7):
        byte = _read_byte(stream)
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise ValueError("An integer has over 64 bits.")


def _read_value(stream: BinaryIO, kind: int) -> Any:
    if kind in (TRUE, FALSE):
        return kind == TRUE
    if kind in (I32, I64):
        return _read_integer(stream)
    if kind == BINARY:
        return stream.read(read_varint(stream))
    if kind == STRUCT:
        return read_struct(stream)
    raise ValueError(f"Thrift's type {kind} is not expected here.")


def _read_integer(stream: BinaryIO) -> int:
    zigzag = read_varint(stream)
    return (zigzag >> 1) ^ -(zigzag & 1)


def _read_byte(stream: BinaryIO) -> int:
    byte = stream.read(1)
    if not byte:
        raise ValueError("The data end too soon.")
    return byte[0]


def encode(value: Any) -> bytes:
    """A struct or a value in one. No integer may be negative, and a list has 1 to 14 items."""
    if isinstance(value, int):
        return varint(2 * value)
    if isinstance(value, bytes):
        return varint(len(value)) + value
    if isinstance(value, list):
        return _tag(len(value), value[0]) + b"".join(map(encode, value))
    fields = []
    previous = 0
    for number, item in value.items():
        fields.append(_tag(number - previous, item) + encode(item))
        previous = number
    return b"".join(fields) + b"\0"


def varint(value: int) -> bytes:
    """What `read_varint` reads."""
    if value < 128:
        return bytes([value])
    return bytes([128 + value % 128]) + varint(value // 128)


def _tag(small_number: int, value: Any) -> bytes:
    return bytes([16 * small_number + _TYPES[type(value)]])
