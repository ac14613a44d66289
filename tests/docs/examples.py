"""The manual's code blocks, and a reader who types them in. CONTRIBUTING.md lists the marks."""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import typer

from chipwatch.acquisition.settings import load_settings
from chipwatch.cli import app
from chipwatch.recordings.config_file import load_config
from chipwatch_sim.cli import app as simulator
from tests.support.machines import simulated_machine

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PROGRAMS = {"chipwatch": typer.main.get_command(app), "chipwatch-sim": typer.main.get_command(simulator)}
SHORTENED = {
    "chipwatch acquire labamp": "--duration-s 0.5",
    "chipwatch-sim stream": "--fast --duration-s 0.8 --estimators rls --quiet",
    "chipwatch-sim study": "--runs 1",
}
"""What is added to commands that would take minutes."""

_BLOCK = re.compile(r"^(?:<!-- ([a-z ]+)(?:: (.+))? -->\n)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)
_NUMBER = r"[-+]?\d+(?:\.\d+)?"


@dataclass
class Block:
    mark: str
    detail: str
    language: str
    text: str

    @property
    def commands(self):
        lines = (re.sub(r"\s+# .*", "", line) for line in self.text.replace("\\\n", " ").splitlines())
        return [line for line in lines if line.strip()]


def blocks(page):
    return [Block(*found) for found in _BLOCK.findall(page.read_text("utf-8"))]


def check_flags(line):
    """Raises if one of our commands in this line has a flag, or lacks an argument, that it should not."""
    for part in re.split(r"&&|\|", line):
        name, *words = shlex.split(part)
        if name in PROGRAMS:
            PROGRAMS[name].commands[words[0]].make_context(words[0], words[1:])


def shows(output, expected):
    """Asserts that the lines come in this order. The last digits depend on the processor."""
    lines = iter(output.splitlines())
    for line in expected.splitlines():
        if line != "...":
            pattern = rf"\s*({_NUMBER})\s*".join(map(re.escape, map(str.strip, re.split(_NUMBER, line))))
            found = next(filter(None, (re.fullmatch(pattern, each) for each in lines)), None)
            assert found, f"no line like {line!r} in:\n{output}"
            for shown, printed in zip(re.findall(_NUMBER, line), found.groups(), strict=True):
                if shown.isdecimal() and int(shown) >= 1000:
                    assert abs(float(printed) / int(shown) - 1) <= 0.01, f"{found[0]!r}, not {line!r}"


class Reader(contextlib.ExitStack):
    """Works in the current folder. `stand_ins` replace addresses and ids, and `names` are Python's."""

    def __init__(self, stand_ins, names):
        super().__init__()
        self.stand_ins, self.names, self.output = stand_ins, names, ""

    def follow(self, block):
        assert block.mark in ("", "file", "more of", "prints", "not run"), f"unknown mark: {block.mark}"
        if block.mark == "prints":
            shows(self.output, block.text)
        elif block.mark == "not run":
            assert block.detail, "say why it is not run"
            for line in block.commands:
                check_flags(line)
        elif block.mark or block.language == "toml":
            self._save(Path(block.detail or "example.toml"), block)
        elif block.language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(self._here(block.text), self.names)
            self.output = output.getvalue()
        elif block.language == "sh":
            self.output = "".join(map(self._type, block.commands))

    def _here(self, text):
        for described, here in self.stand_ins.items():
            text = text.replace(described, here)
        return text

    def _save(self, file, block):
        with file.open("a" if block.mark == "more of" else "w", encoding="utf-8") as stream:
            stream.write(block.text)
        if block.language == "toml":
            load_settings(file)
            if "signal" in tomllib.loads(file.read_text("utf-8")):  # else a recording has the rate
                load_config(file)

    def _type(self, line):
        line += "".join(f" {flags}" for start, flags in SHORTENED.items() if line.startswith(start))
        line = self._here(line)
        name, *words = shlex.split(line)
        if line.startswith("chipwatch-sim machine") and words[-1] == "&":
            machine = self.enter_context(simulated_machine(Path("machine.log"), *words[1:-1]))
            self.stand_ins["labamp://127.0.0.1:8100"] = machine.labamp
            self.stand_ins["http://127.0.0.1:5000"] = machine.mtconnect
            return ""
        if name in PROGRAMS and words[0] != "acquire" and ">" not in words:  # spares the imports
            with contextlib.redirect_stdout(io.StringIO()) as output:
                assert not PROGRAMS[name].main(words, standalone_mode=False), line
            return output.getvalue()
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        line = line.replace("curl ", "curl --fail --noproxy 127.0.0.1 ")
        done = subprocess.run(
            line, shell=True, env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        return done.stdout
