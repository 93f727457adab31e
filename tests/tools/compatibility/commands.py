"""Every command line that the old `--help` describes still parses."""

import re
from collections.abc import Iterator
from pathlib import Path

from .harness import Checks, Lab, failure_of, lost, run

# The manual names these, but `--help` does not.
HIDDEN_ALIASES = [("token", "revoke")]
# An option or an argument, and its description, which is indented further.
ENTRY = re.compile(r"^(?:  -\w|      --|  [<\[]).*(?:\n(?: {7}.*)?$)*", re.M)
OPTION = re.compile(r"(?:(-\w),? ?)?(--[\w-]+)?( <)?")


def help_tree(binary: Path, *words: str) -> dict[str, str]:
    """The help of each command, by its words."""
    text = run(binary, *words, "--help")
    tree = {" ".join(words): text}
    for listing in re.findall(r"^Commands:\n((?:.+\n)+)", text, re.M):
        for name in re.findall(r"^  (\S+)", listing, re.M):
            if name != "help":
                tree |= help_tree(binary, *words, name)
    return tree


def listed(label: str, description: str) -> list[str]:
    found = re.search(rf"\[{label}: ([^\]]*)\]", " ".join(description.split()))
    return found[1].split(", ") if found else []


def offers(command: str, text: str) -> Iterator[str]:
    yield command
    position = 0
    for entry in map(str.strip, ENTRY.findall(text)):
        if entry.startswith("-") and (option := OPTION.match(entry)):
            flags = [*filter(None, option.group(1, 2)), *listed("alias(?:es)?", entry)]
            names = [flag + (" VALUE" if option[3] else "") for flag in flags]
        else:
            position += 1
            names = [f"argument {position}"]
            if entry.split()[0].endswith("..."):
                yield f"{command} argument {position}, repeated"
        # Values that have descriptions are listed one a line.
        values = listed("possible values", entry) + re.findall(r"^ +- ([\w-]+)", entry, re.M)
        variables = [setting.partition("=")[0] for setting in listed("env", entry)]
        for name in names:
            yield f"{command} {name}"
            yield from (f"{command} {name} = {value}" for value in values)
            yield from (f"{command} {name} from ${variable}" for variable in variables)


def demands(text: str) -> set[str]:
    """What the usage line has outside brackets."""
    usage = text.partition("Usage:")[2].partition("\n")[0]
    flags = set(re.findall(r" (--[\w-]+)", usage))
    count = re.sub(r"--[\w-]+ <[^>]*>", "", usage).count(" <")
    return flags | {f"argument {position + 1}" for position in range(count)}


def check(lab: Lab, old: Path, new: Path) -> Checks:
    trees = before, after = help_tree(old), help_tree(new)
    was, now = (
        {
            offer
            for words, text in tree.items()
            for offer in offers(f"iscsi-switch {words}".strip(), text)
        }
        for tree in trees
    )
    breaks = lost(was, now)
    for alias in HIDDEN_ALIASES:
        breaks += failure_of(run, new, *alias, "--help")
    yield f"subcommands, flags, variables and values ({len(was)})", breaks
    yield (
        "nothing is newly required",
        [
            f"iscsi-switch {words} now requires {demand}"
            for words in before
            if words in after
            for demand in sorted(demands(after[words]) - demands(before[words]))
        ],
    )
