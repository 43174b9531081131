"""Writes demo-gpt's Parquet fixtures: values whose spelling matters, and two files that are larger than they look."""

import datetime as dt
import decimal
import struct
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

OUT = Path(__file__).parents[2] / "demo-gpt/tests/fixtures/parquet"


def values() -> None:
    moment = dt.datetime(2024, 1, 2, 3, 4, 5)
    columns = {
        "price": pa.array([decimal.Decimal("1.50")]),
        "naive": pa.array([moment], pa.timestamp("us")),
        "utc": pa.array([moment.replace(microsecond=250_000)], pa.timestamp("ms", "UTC")),
        "nanos": pa.array([1_704_164_645_000_000_001], pa.timestamp("ns")),
        "clock": pa.array([moment.time()]),
        "day": pa.array([moment.date()]),
        "small": pa.array([1e-05]),
        "big": pa.array([12_345_678_901_234_567_890], pa.uint64()),
    }
    pq.write_table(pa.table(columns), OUT / "values.parquet", store_schema=False)


def vast() -> None:
    """2.2 GB of text, as one dictionary entry in many rows."""
    picks = pa.array([0] + [1] * 220, pa.int32())
    question = pa.DictionaryArray.from_arrays(picks, pa.array(["Q", "a" * 10_000_000]))
    table = pa.table({"question": question, "answer": ["A"] * len(picks)})
    pq.write_table(table, OUT / "vast.parquet", compression="zstd", store_schema=False, write_statistics=False)


def deep(depth: int = 10_000) -> None:
    """A footer alone, in Thrift's compact protocol. pyarrow cannot write this one."""
    root, group, leaf = b"\x48\x01a\x15\x02\x00", b"\x35\x00\x18\x00\x15\x02\x00", b"\x15\x02\x25\x00\x18\x01a\x00"
    count = bytes([(depth + 2) & 0x7F | 0x80, (depth + 2) >> 7])
    footer = b"\x15\x02\x19\xfc" + count + root + group * depth + leaf + b"\x16\x00\x19\x0c\x00"
    (OUT / "deep.parquet").write_bytes(b"PAR1" + footer + struct.pack("<I", len(footer)) + b"PAR1")


if __name__ == "__main__":
    values()
    vast()
    deep()
