"""The `pymc-intensity` command. Parsing imports nothing heavy, so that `--help` is instant."""

import re
import sys
from collections.abc import Sequence

from pymc_intensity_cli.arguments import READER, parser


def _one_line(text: object) -> str:
    """With the reader's options spelled as flags, and nothing that a terminal would act on."""
    line = re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text))
    line = line.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--no-dayfirst")
    line = line.replace("skip_bad=True", "--skip-bad").replace("epoch=False", "--epoch none")
    names = "|".join([*READER, "refits", "seconds"])
    return re.sub(
        rf"\b({names})=(?:'([^']*)')?",
        lambda m: f"--{m[1].replace('_', '-')} {m[2] or ''}".strip(),
        line,
    )


def say(text: object) -> None:
    print(_one_line(text), file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    try:
        from pymc_intensity_cli.commands import run

        return run(arguments)
    except OSError as error:
        say(
            f"pymc-intensity: error: {error.filename or ''} {error.strerror or error}".replace(
                "  ", " "
            )
        )
    except ValueError as error:
        say(f"pymc-intensity: error: {error}")
    except KeyboardInterrupt:
        say("pymc-intensity: interrupted")
        return 130
    return 1
