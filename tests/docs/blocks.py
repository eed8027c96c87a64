"""Find a page's fenced blocks and run them as a reader would. CONTRIBUTING.md has the convention."""

import glob
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

import typer.main
from markdown_it import MarkdownIt
from typer.testing import CliRunner

from bayesfiber.cli import app

_MARK = re.compile(r"<!-- (not run|file): (\S.*?) -->")
_DATA = ("text", "toml", "csv", "json")


@dataclass(frozen=True)
class Block:
    page: Path
    line: int
    language: str
    text: str
    excuse: str | None
    file: str | None

    @property
    def place(self):
        return f"{self.page.name}:{self.line}"

    @property
    def commands(self):
        """The words of each shell line."""
        lines = self.text.replace("\\\n", " ").splitlines() if self.language == "bash" else []
        return [words for line in lines if (words := shlex.split(line, comments=True))]


def blocks_of(page):
    text = page.read_text(encoding="utf-8")
    lines, blocks = text.splitlines(), []
    for token in MarkdownIt().parse(text):
        if token.type == "fence" and not token.info.startswith("{"):  # Braces mark a directive of the site.
            above = next(line for line in [*reversed(lines[: token.map[0]]), "top"] if line.strip())
            marks = dict(_MARK.findall(above))
            block = Block(page, token.map[0] + 1, token.info, token.content, marks.get("not run"), marks.get("file"))
            assert block.language in ("bash", "python", *_DATA), f"{block.place}: mark it bash, python or in {_DATA}"
            blocks.append(block)
    return blocks


def run_blocks(blocks):
    """Run in the working directory, in order, once the blocks that are files have been written."""
    for block in blocks:
        if block.file:
            Path(block.file).parent.mkdir(parents=True, exist_ok=True)
            Path(block.file).write_text(block.text, encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block in blocks:
        if block.language == "python":
            # The padding makes a traceback point at the page's own line.
            code = compile("\n" * block.line + block.text, str(block.page), "exec")
            if not block.excuse:
                exec(code, namespace)
        for words in block.commands:
            if not block.excuse:
                _run(words, block.place)
            elif words[0] == "bayesfiber":
                _check_flags(words, block.place)


def command_of(words):
    """The command that a ``bayesfiber`` line calls, and its name."""
    command, names = typer.main.get_command(app), []
    for word in words[1:]:
        if word not in getattr(command, "commands", {}):
            break
        command, names = command.commands[word], [*names, word]
    return command, " ".join(names)


def _run(words, place):
    assert words[0] == "bayesfiber", f"{place}: {words[0]} cannot be run here; mark the block 'not run'"
    expanded = [match for word in words[1:] for match in sorted(glob.glob(word)) or [word]]  # noqa: PTH207
    result = CliRunner().invoke(app, expanded, catch_exceptions=False)
    assert result.exit_code == 0, f"{place}: {shlex.join(words)}\n{result.output}"


def _check_flags(words, place):
    command, _ = command_of(words)
    known = {"--help", *(flag for option in command.params for flag in [*option.opts, *option.secondary_opts])}
    unknown = [word for word in words if word.startswith("-") and word.split("=")[0] not in known]
    is_group = hasattr(command, "commands") and not words[-1].startswith("-")
    assert not unknown and not is_group, f"{place}: {shlex.join(words)} is not a command with known flags"
