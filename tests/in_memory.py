"""Reading text or bytes as if they were a file."""

import io

import bayestail as bt


def read(content, **options):
    return bt.read_losses(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )
