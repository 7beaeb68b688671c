"""MLlib's Vectors, dense or sparse, as Arrow lists."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_STORED_FIELDS = ["type", "size", "indices", "values"]  # of the struct in which Spark holds one
_SPARSE = 0  # its `type`, which is 1 for a dense one

# The name of the element shows later stages that a column of lists held Vectors.
_ELEMENT = "vector_element"
VECTOR = pa.list_(pa.field(_ELEMENT, pa.float64()))


def is_stored_vector(kind: pa.DataType) -> bool:
    """Whether a type is that of a Vector as Spark sends it, or writes it to Parquet."""
    return pa.types.is_struct(kind) and [field.name for field in kind] == _STORED_FIELDS


def is_vector(kind: pa.DataType) -> bool:
    """Whether a type is that of the lists which `as_lists` makes."""
    return pa.types.is_list(kind) and kind.value_field.name == _ELEMENT


def as_lists(vectors: pa.StructArray) -> pa.ListArray:
    """Every element of each Vector. Those that a sparse one leaves out are zero, as in MLlib."""
    kinds, sizes, indices, values = vectors.flatten()
    is_sparse = pc.equal(kinds, _SPARSE).fill_null(False).to_numpy(zero_copy_only=False)
    n_stored = pc.list_value_length(values).fill_null(0).to_numpy()
    lengths = np.where(is_sparse, sizes.fill_null(0).to_numpy(), n_stored)
    offsets = np.r_[0, np.cumsum(lengths)]
    elements = values.flatten()
    if is_sparse.any():
        is_stored = np.repeat(~is_sparse, lengths)
        row_starts = np.repeat(offsets[:-1][is_sparse], n_stored[is_sparse])
        is_stored[row_starts + indices.filter(is_sparse).flatten().to_numpy()] = True
        # A sparse Vector's indices ascend, so the stored values are already in the right order.
        dense = np.zeros(offsets[-1])
        dense[is_stored] = elements.to_numpy(zero_copy_only=False)
        elements = pa.array(dense)
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), elements, type=VECTOR)
