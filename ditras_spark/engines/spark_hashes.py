"""Spark's hashes, so that samples and files are alike on both engines and in each release."""

import struct

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.core.arrays import Integers
from ditras_spark.core.users import id_bytes

_SEED = 42
_WORD = 2**32 - 1
_XX_PRIME_1 = np.uint64(0x9E3779B185EBCA87)
_XX_PRIME_2 = np.uint64(0xC2B2AE3D27D4EB4F)
_XX_PRIME_3 = np.uint64(0x165667B19E3779F9)
_XX_PRIME_4 = np.uint64(0x85EBCA77C2B2AE63)
_XX_PRIME_5 = np.uint64(0x27D4EB2F165667C5)


def seed_salt(seed: int) -> bytes:
    """With this, `id_hashes` gives Spark's `xxhash64(seed, id)`."""
    return seed.to_bytes(8, "little")


def hashed_further(hashes: Integers, numbers: Integers) -> Integers:
    """From Spark's `xxhash64(…)` to its `xxhash64(…, number)`: XXH64 of eight bytes."""
    lane = _rotated(numbers.view(np.uint64) * _XX_PRIME_2, 31) * _XX_PRIME_1
    state = (hashes.view(np.uint64) + _XX_PRIME_5 + np.uint64(8)) ^ lane
    state = _rotated(state, 27) * _XX_PRIME_1 + _XX_PRIME_4
    state = (state ^ (state >> np.uint64(33))) * _XX_PRIME_2
    state = (state ^ (state >> np.uint64(29))) * _XX_PRIME_3
    return (state ^ (state >> np.uint64(32))).view(np.int64)


def _rotated(values: NDArray[np.uint64], bits: int) -> NDArray[np.uint64]:
    return (values << np.uint64(bits)) | (values >> np.uint64(64 - bits))


def partitions_of(ids: pa.Array, partitions: int) -> pa.Array:
    """Where Spark's `repartition(partitions, id)` puts each."""
    encoded = ids.dictionary_encode()
    numbers = [_murmur3(value) % partitions for value in id_bytes(encoded.dictionary)]
    return pa.array(numbers, pa.int32()).take(encoded.indices)


def _murmur3(value: bytes) -> int:
    """Unlike the standard, Spark's takes each byte after the last whole word as a word."""
    words, rest = divmod(len(value), 4)
    state = _SEED
    for word in struct.unpack(f"<{words}i{rest}b", value):
        state ^= _rotated_word(word * 0xCC9E2D51 & _WORD, 15) * 0x1B873593 & _WORD
        state = (_rotated_word(state, 13) * 5 + 0xE6546B64) & _WORD
    state ^= len(value)
    state = (state ^ state >> 16) * 0x85EBCA6B & _WORD
    state = (state ^ state >> 13) * 0xC2B2AE35 & _WORD
    state ^= state >> 16
    return state - 2**32 if state >= 2**31 else state


def _rotated_word(word: int, bits: int) -> int:
    return (word << bits | word >> (32 - bits)) & _WORD
