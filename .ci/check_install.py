"""Install the committed tree outside the checkout, in each way that the docs offer, and run it.

    python .ci/check_install.py [--python PYTHON] [wheel] [git] [image]

Each way compiles the kernels from nothing, which is why this is not part of the test suite. `image`
needs no Docker: it runs the Dockerfile's instructions as processes under a temporary root folder. It
needs root, to take the image's user, and a /usr/bin/python3 of 3.11 or later that this user can run.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("CHIPWATCH_", "NUMBA_", "PYTHON"))
}
TIMEOUT_S = 900
SHORT_LIFE = ("--duration-s", "30", "--fast")


def run(*command, cwd, env=ENVIRONMENT, **options):
    done = subprocess.run(
        command,
        cwd=cwd,
        env=env,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=TIMEOUT_S,
        **options,
    )
    require(done.returncode == 0, f"{shlex.join(map(str, command))} failed:\n{done.stdout}")
    return done.stdout


def require(condition, message):
    if not condition:
        sys.exit(message)


def require_worn_tool(output):
    require(re.search(r"tracking.*wear_alarm", output, re.DOTALL), f"the tool never wore out:\n{output}")


def clone(folder):
    run("git", "clone", "--quiet", CHECKOUT, "source", cwd=folder)
    return folder / "source"


def install_and_demo(folder, python, target):
    run(python, "-m", "venv", "venv", cwd=folder)
    scripts = folder / "venv" / "bin"
    run(scripts / "pip", "install", "-c", CHECKOUT / "constraints.txt", target, cwd=folder)
    require_worn_tool(run(scripts / "chipwatch", "demo", "--port", "0", *SHORT_LIFE, cwd=folder))
    run(scripts / "chipwatch-sim", "record", "cut.csv", cwd=folder)
    run(scripts / "chipwatch", "identify", "cut.csv", "--config", "cut.toml", cwd=folder)


def wheel(folder, python):
    source = clone(folder)
    run(sys.executable, "-m", "build", "--outdir", folder, source, cwd=folder)
    (built,) = folder.glob("*.whl")
    tracked = run("git", "ls-files", "service", "simulator", cwd=source).splitlines()
    with zipfile.ZipFile(built) as archive:
        absent = {name.split("/", 1)[1] for name in tracked} - set(archive.namelist())
    require(not absent, f"the wheel lacks {sorted(absent)}")
    shutil.rmtree(source)
    install_and_demo(folder, python, built)


def git(folder, python):
    install_and_demo(folder, python, f"git+{CHECKOUT.as_uri()}")


def image(folder, _python):
    require(os.geteuid() == 0, "the image check needs root; name the other checks to run without it")
    folder.chmod(0o755)
    process, commands = build_image(clone(folder), folder)
    kernels = Path(process["env"]["NUMBA_CACHE_DIR"])
    compiled = {path: path.stat().st_ino for path in kernels.glob("*.kernel")}
    require(compiled, "the build compiled no kernel")
    writable = run("find", folder / "opt", "-writable", **process)
    require(not writable, f"the image's user can change the installation:\n{writable}")

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    process["env"] |= {"CHIPWATCH_HOST": "127.0.0.1", "CHIPWATCH_PORT": str(port), "CHIPWATCH_TOKEN": "check"}

    def healthy():
        return subprocess.run(commands["HEALTHCHECK"], capture_output=True, **process).returncode == 0

    require(not healthy(), "the health check passes without a service")
    with subprocess.Popen(commands["CMD"], **process) as service:
        try:
            deadline = time.monotonic() + TIMEOUT_S
            while not healthy():
                require(
                    service.poll() is None and time.monotonic() < deadline, "the service never got healthy"
                )
                time.sleep(0.5)
            stream = ("chipwatch-sim", "stream", "--url", f"http://127.0.0.1:{port}", "--preset", "demo")
            require_worn_tool(run(*stream, *SHORT_LIFE, **process))
        finally:
            service.terminate()
    require(service.returncode == 0, f"the service stopped with status {service.returncode}")
    now = {path: path.stat().st_ino for path in kernels.glob("*.kernel")}
    require(
        now == compiled, f"compiled at run time: {sorted(p.name for p, _ in now.items() - compiled.items())}"
    )


def build_image(source, root):
    """Follow the Dockerfile under `root`. Returns how its processes start, and its two commands."""
    text = (source / "Dockerfile").read_text().replace("\\\n", " ")
    text = re.sub(r"/(opt|usr/src|var/cache|var/lib)/chipwatch", lambda path: f"{root}{path[0]}", text)
    process = {"cwd": root, "env": ENVIRONMENT | {"PATH": "/usr/bin:/bin"}, "umask": 0o022}
    commands = {}
    for word, rest in re.findall(r"^([A-Z]+) +(.*)", text, re.MULTILINE):
        if word == "ENV":
            name, value = rest.split("=", 1)
            process["env"][name] = value.replace("$PATH", process["env"]["PATH"])
        elif word == "COPY":
            *names, target = rest.split()
            Path(target).mkdir(parents=True, exist_ok=True)
            for name in names:
                if (source / name).is_dir():
                    shutil.copytree(source / name, target, dirs_exist_ok=True)
                else:
                    shutil.copy(source / name, target)
        elif word == "RUN":
            run("sh", "-c", rest, **process)
        elif word == "USER":
            user, group = map(int, rest.split(":"))
            process |= {"user": user, "group": group, "extra_groups": []}
            process["env"]["HOME"] = "/"
        elif word in ("CMD", "HEALTHCHECK"):
            commands[word] = json.loads(rest[rest.index("[") :])
        else:
            require(word in ("FROM", "VOLUME", "EXPOSE"), f"this check does not know {word}")
    return process, commands


def main():
    checks = {check.__name__: check for check in (wheel, git, image)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--python", default=sys.executable, help="the interpreter for `wheel` and `git`")
    parser.add_argument("names", nargs="*", help="which checks; all by default")
    arguments = parser.parse_args()
    require(set(arguments.names) <= set(checks), f"the checks are {', '.join(checks)}")
    for name in arguments.names or checks:
        began = time.monotonic()
        with tempfile.TemporaryDirectory(prefix="chipwatch-install-") as folder:
            checks[name](Path(folder), arguments.python)
        print(f"Install check {name}: ok, {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
