"""The timing benchmark on the emulated board. tools/bench-emulated runs this."""

import argparse
import sys

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.device.bench import run_bench
from chestwave.device.link import BoardLink
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.settings import DEFAULT_BOARD_SETTINGS, BoardSettings
from chestwave.io.output import to_json
from emulator.board import EmulatedBoard


def main() -> int:
    parser = argparse.ArgumentParser(prog="bench-emulated", description=__doc__)
    parser.add_argument("seconds", nargs="?", type=float, default=1.0, help="emulated time to stream for")
    parser.add_argument("--sample-rate", type=int, default=protocol.DEFAULT_RATE_HZ, metavar="HZ")
    parser.add_argument("--spi-hz", type=int, default=DEFAULT_BOARD_SETTINGS.spi_hz, metavar="HZ")
    parser.add_argument(
        "--airflow", choices=(*protocol.FRONT_ENDS, protocol.NO_AIRFLOW), default=protocol.ADC
    )
    arguments = parser.parse_args()
    configuration = SamplingConfiguration(rate_hz=arguments.sample_rate)
    board = EmulatedBoard(
        build=BoardSettings.from_mapping({"spi_hz": arguments.spi_hz, "airflow": arguments.airflow})
    )
    with BoardLink(board) as link:
        result = run_bench(link, arguments.seconds, configuration)
    violations = sorted(board.circuit.violations)
    print(to_json({**result.to_json(), "emulated": True, "datasheet_breaches": violations}))
    return 0 if result.passed and not violations else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except ChestwaveError as error:
        sys.exit(f"error: {error}")
