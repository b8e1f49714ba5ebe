"""The three ways in which VTK's XML files compress a block of bytes."""

import lzma
import zlib
from collections.abc import Callable


def unpack_lz4(block: bytes) -> bytes:
    """After the "LZ4 Block Format Description": runs of literals, each followed by a match."""
    result, position = bytearray(), 0

    def extended(length: int) -> int:
        """A length of 15 goes on in further bytes, up to the first that is not 255."""
        nonlocal position
        while True:
            length += (more := block[position])
            position += 1
            if more != 255:
                return length

    while True:
        literals, match = divmod(block[position], 16)
        position += 1
        literals = extended(literals) if literals == 15 else literals
        result += block[position : position + literals]
        position += literals + 2
        if position > len(block):
            return bytes(result)
        distance = block[position - 2] | block[position - 1] << 8
        match = 4 + (extended(match) if match == 15 else match)
        if not 0 < distance <= len(result):
            raise ValueError("an LZ4 block points before its start")
        start = len(result) - distance
        if match <= distance:
            result += result[start : start + match]
        else:  # the match runs into its own copy
            result += (result[start:] * (match // distance + 1))[:match]


UNPACKERS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
    "vtkLZ4DataCompressor": unpack_lz4,
}
