"""Passes connections on to a port on loopback, as a link with a round trip and a bandwidth would.

    slow_link.py PORT TO_PORT MILLISECONDS MEGABITS

All connections share the bandwidth, and a new one costs a round trip. There is no loss and no slow start.
"""

import asyncio
import sys
import time
from contextlib import suppress

PORT, TO_PORT, MILLISECONDS, MEGABITS = map(int, sys.argv[1:])
ONE_WAY = MILLISECONDS / 2000


class Direction:
    def __init__(self):
        self.busy_until = 0.0

    async def carry(self, reader, writer, not_before):
        # The queue is the window: what a connection may have on its way.
        on_the_way = asyncio.Queue(64)

        async def take():
            while data := await reader.read(16 << 10):
                self.busy_until = max(self.busy_until, time.monotonic()) + 8 * len(data) / (MEGABITS * 1e6)
                await on_the_way.put((max(self.busy_until, not_before) + ONE_WAY, data))
            await on_the_way.put((0, b""))

        async def give():
            while (item := await on_the_way.get())[1]:
                await asyncio.sleep(item[0] - time.monotonic())
                writer.write(item[1])
                await writer.drain()
            writer.close()

        # Either side may hang up at any time.
        with suppress(ConnectionError):
            await asyncio.gather(take(), give())


async def main():
    up, down = Direction(), Direction()

    async def connect(reader, writer):
        handshake_ends = time.monotonic() + 2 * ONE_WAY
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", TO_PORT)
        await asyncio.gather(up.carry(reader, far_writer, handshake_ends), down.carry(far_reader, writer, 0))

    server = await asyncio.start_server(connect, "127.0.0.1", PORT, backlog=1024)
    await server.serve_forever()


asyncio.run(main())
