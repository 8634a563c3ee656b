"""This module gathers all that a file leaves unsettled into one message, with a command to copy."""

import argparse
import re
import shlex
import warnings
from collections.abc import Callable

from pymc_intensity.events.readers.count_column import speaks_of_counting
from pymc_intensity.events.readers.intervals import ONLY_EVENTS
from pymc_intensity_cli import one_line
from pymc_intensity_cli.arguments import POOLING_COMMANDS, READER, parser

# The advice of at most this many messages is followed. The value is a judgement.
MOST_QUESTIONS = 6
INSTEAD = "in place of --time"
# Warnings that mean that the file was probably misread.
MISREADING = re.compile(f"{INSTEAD}|evenly spaced|holds dates alone|--cumulative")
# A flag in a message, with the value that it suggests.
ADVICE = re.compile(
    r"(--[a-z][a-z-]*)"
    r"( '[^']*'| (?:zero|gap|sum|once|wide|trials|excel)\b| %\S+\w|(?<=--group) \S+(?=\. )|)"
)


def all_at_once(
    error: ValueError, words: list[str], read: Callable[[argparse.Namespace], object]
) -> str:
    """Follow each message's advice and `read` again, until the file can be read.

    The reader stops at its first question, so this collects them all. The command that results is a
    guess, and the message says so.
    """
    messages, words = [one_line(error)], list(words)
    while len(messages) <= MOST_QUESTIONS and (advised := _followed(messages[-1], words)):
        words = advised
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                read(parser().parse_args(words))
                warned = [one_line(warning.message) for warning in caught]
                objections = [
                    text for text in warned if MISREADING.search(text) and _followed(text, words)
                ]
            except ValueError as further:
                objections = [one_line(further)]
        if not objections:
            command = shlex.join(["pymc-intensity", *words])
            return "\n".join(
                [*messages, "As a guess at each of these, the command is:", f"  {command}"]
            )
        messages.append(objections[0])
    # Where the guesses led nowhere, the later messages may be about a wrong guess.
    return messages[0]


def _followed(message: str, words: list[str]) -> list[str] | None:
    """Return the command's words with the message's advice applied, or None if it has none."""
    if INSTEAD in message and "pass --end" in message and "--time" in words:
        return ["--end" if word == "--time" else word for word in words]
    if several := re.search(r"pass --time (\S+ .+?)\.(?: |$)", message):
        columns = shlex.split(several[1])
        if "--time" in words and columns[-1] not in words:
            after = words.index("--time") + len(columns)
            return [*words[:after], columns[-1], *words[after:]]
        if "--time" not in words and "part of the time" in message:
            return [*words, "--time", *columns]
    if "Pass --tz to say" in message and "--tz" not in words:
        return [*words, "--tz", "UTC"]
    if ONLY_EVENTS in message and "--missing" not in words:
        return [*words, "--missing", "zero"]
    columns = re.findall(r"(?<!\w)'([^']+)'(?!\w)", message)
    if message.startswith("Several columns could hold the times"):
        columns.sort(key=lambda name: not re.search("date|time|year|month|week|day", name.lower()))
    else:
        columns.sort(key=lambda name: not (speaks_of_counting(name) or name.lower() == "value"))
    # A flag that comes with its value goes first, and a gap claims less than a zero does.
    for flag, value in sorted(ADVICE.findall(message), key=lambda a: (not a[1], "zero" in a[1])):
        option = READER.get(flag[2:].replace("-", "_"))
        if option is None or flag in words:
            continue
        if value or option.get("action") in ("store_true", argparse.BooleanOptionalAction):
            pools = flag == "--group" and words[0] in POOLING_COMMANDS and "--pool" not in words
            return [*words, flag, *shlex.split(value), *["--pool"] * pools]
        if flag in ("--time", "--count") and columns:
            counts = [name for name in columns[1:] if speaks_of_counting(name)]
            has_counts = flag == "--time" and counts and "--count" not in words
            return [*words, flag, columns[0], *(["--count", counts[0]] if has_counts else [])]
    return None
