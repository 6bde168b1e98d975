"""Uploads to `quicstamp serve` with aioquic, which does not know the extension.

Usage: aioquic_upload.py HOST PORT BYTES
"""

import asyncio
import ssl
import sys

from aioquic.asyncio import connect
from aioquic.quic.configuration import QuicConfiguration


async def upload(host: str, port: int, length: int) -> None:
    configuration = QuicConfiguration(alpn_protocols=["quicstamp"], verify_mode=ssl.CERT_NONE)
    async with connect(host, port, configuration=configuration) as client:
        _, writer = await client.create_stream(is_unidirectional=True)
        writer.write(bytes(length))
        writer.write_eof()
        # aioquic has no public way to wait until a stream is acknowledged.
        sender = client._quic._streams[writer.get_extra_info("stream_id")].sender
        while not sender.is_finished:
            await client.ping()
        print(f"acknowledged {sender.highest_offset}")


asyncio.run(asyncio.wait_for(upload(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])), 60))
