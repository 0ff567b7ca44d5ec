"""python-ndn's first API, whose commands carry their signature in the name.

Usage: first_app.py produce|consume NAME FILE
"""

import sys
from pathlib import Path

from ndn.app import NDNApp
from ndn.app_support.segment_fetcher import segment_fetcher
from ndn.encoding import Component, Name
from ndn.security import KeychainDigest

SEGMENT_BYTES = 8000


async def produce(app, prefix, file):
    content = file.read_bytes()
    versioned = [*Name.from_str(prefix), Component.from_version(1)]
    last = Component.from_segment((len(content) - 1) // SEGMENT_BYTES)

    def answer(name, _parameters, _app_parameters):
        number = Component.to_number(name[-1]) if len(name) > len(versioned) else 0
        app.put_data(
            [*versioned, Component.from_segment(number)],
            content[number * SEGMENT_BYTES : (number + 1) * SEGMENT_BYTES],
            freshness_period=60_000,
            final_block_id=last,
        )

    if await app.register(prefix, answer):
        print(Name.to_str(versioned))
    else:
        app.shutdown()


async def consume(app, name, file):
    file.write_bytes(b"".join([part async for part in segment_fetcher(app, name)]))
    app.shutdown()


def main(role, name, file):
    app = NDNApp(keychain=KeychainDigest())
    work = {"produce": produce, "consume": consume}[role]
    app.run_forever(work(app, name, Path(file)))


if __name__ == "__main__":
    main(*sys.argv[1:])
