"""`dilutio-plant`: the simulated plant as an OPC UA server."""

import argparse
import asyncio
import contextlib
import gc
import json
import logging
import os
import signal
import sys
import threading
import time
import tomllib
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from plant_sim.errors import PlantError, PlantFileError
from plant_sim.plant import Plant
from plant_sim.plantfile import DEFAULT_PLANT
from plant_sim.plc import Plc
from plant_sim.settings import hours

PASSWORD_VARIABLE = "DILUTIO_PLANT_PASSWORD"
# The flags that are short for --set KEY=VALUE.
_SHORTHANDS = {
    "speed": "plant.speed",
    "step": "plant.step",
    "seed": "plant.seed",
    "duration": "plant.duration",
    "watchdog": "plc.watchdog",
    "ack_timeout": "plc.ack_timeout",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Serves until interrupted. Returns 0, or 2 for bad input, or 1 for any other failure."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.user and not os.environ.get(PASSWORD_VARIABLE):
        parser.error(f"--user needs a password in the environment variable {PASSWORD_VARIABLE}")
    if options.until_stdin_closes:
        threading.Thread(target=_exit_with_stdin, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # a shell's background job starts with it ignored
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    try:
        with _recorder(options.record) as record:
            asyncio.run(_serve(options, record))
    except KeyboardInterrupt:
        pass
    except (PlantError, OSError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, PlantFileError) else 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dilutio-plant", description="Serve a simulated bioreactor over OPC UA."
    )
    add = parser.add_argument
    add("file", nargs="?", type=Path, default=DEFAULT_PLANT, metavar="PLANT.toml", help="default: a digester")
    add("--host", default="127.0.0.1", help="address to listen on (default: %(default)s)")
    add("--port", type=_port, default=4840, help="0 picks a free one (default: %(default)s)")
    add(
        "--data",
        type=Path,
        action="append",
        default=[],
        metavar="CSV",
        help="a recorded run to play; repeatable",
    )
    add("--speed", type=float, help="plant seconds for each second of wall time, at most")
    add("--step", help='how far the clock moves at a time, such as "6 min"')
    add("--seed", type=int, help="of the noise and the random parameters")
    add("--duration", help="plant time after which the clock stops")
    add("--watchdog", help='wall time that the heartbeat may stand still; "0 s" needs no heartbeat')
    add("--ack-timeout", help='wall time that a step waits for ClockAck; "0 s" never waits')
    add(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="such as parameters.Ks=0.5",
    )
    add("--start", type=_moment, metavar="TIME", help="the clock's first value, in ISO 8601 (default: now)")
    add(
        "--head-start",
        type=hours,
        default=0.0,
        metavar="DURATION",
        help="plant time to run before --speed applies",
    )
    add("--state", type=Path, metavar="FILE", help="keep the process and its clock here, and resume from it")
    add("--record", metavar="FILE", help='append every write and lab result as JSON lines; "-" prints them')
    add("--certificates", type=Path, metavar="FOLDER", help="require Basic256Sha256; plant.der is kept here")
    add("--user", help=f"require this user, with the password in {PASSWORD_VARIABLE}")
    add(
        "--shift-namespaces",
        type=int,
        choices=range(10),
        default=0,
        metavar="N",
        help="put N other devices first",
    )
    add("--until-stdin-closes", action="store_true", help="exit with the program that started this one")
    return parser


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) <= 65535):
        raise argparse.ArgumentTypeError(f"{text!r} is no port from 0 to 65535")
    return int(text)


def _moment(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no time like 2025-03-01T08:00Z") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _assignment(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value


def _exit_with_stdin() -> None:
    """The pipe ends however its other side dies, on every operating system."""
    while os.read(sys.stdin.fileno(), 1024):
        pass
    os._exit(0)


@contextlib.contextmanager
def _recorder(target: str | None) -> Iterator[Callable[[dict[str, Any]], None]]:
    if target is None:
        yield lambda entry: None
        return
    with (
        contextlib.nullcontext(sys.stdout)
        if target == "-"
        else Path(target).open("a", encoding="utf-8") as stream
    ):
        yield lambda entry: print(json.dumps(entry | {"wall": time.time()}), file=stream, flush=True)


async def _serve(options: argparse.Namespace, record: Callable[[dict[str, Any]], None]) -> None:
    flags = {key: value for flag, key in _SHORTHANDS.items() if (value := getattr(options, flag)) is not None}
    plant = Plant.from_file(options.file, data=options.data, overrides=dict(options.set) | flags)
    plc = Plc(plant, float(int(time.time())) if options.start is None else options.start, record)
    if options.state is not None:
        if options.state.exists():
            plc.resume(options.state)
        plc.save(options.state)

    # The standard address space is a great many objects that all stay, so collecting only slows the start.
    gc.disable()
    from plant_sim.security import Security
    from plant_sim.server import PlantServer

    server = PlantServer(
        plc, Security(options.certificates, options.user, os.environ.get(PASSWORD_VARIABLE, ""))
    )
    try:
        port = await server.start(options.host, options.port, options.shift_namespaces)
    except OSError as error:
        raise PlantError(
            f"Cannot serve on {options.host}:{options.port}: {error}. Try another --port."
        ) from None
    gc.freeze()
    gc.enable()
    try:
        record({"kind": "listening", "port": port, "clock": plc.clock})
        print(f"{plant.file.plant.name} is at opc.tcp://{options.host}:{port}", file=sys.stderr, flush=True)
        await plc.run(server.publish, options.head_start, options.state)
        record({"kind": "finished", "clock": plc.clock})
        print(
            f"The run ended at {plant.time:g} h. The last values stay until Ctrl+C.",
            file=sys.stderr,
            flush=True,
        )
        await asyncio.Event().wait()
    finally:
        await server.stop()
