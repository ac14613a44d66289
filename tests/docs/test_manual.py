"""Each page of the manual is followed from top to bottom, and its links lead somewhere."""

import os
import re
import uuid
from pathlib import Path

import numpy as np
import pytest

from chipwatch_sim import Scenario, simulate
from tests.docs.examples import PAGES, ROOT, Reader, blocks, check_flags, shows
from tests.support.files import write_config

CUT = Scenario(spindle_rpm=3000, revolutions=12, air_before_s=0.1, snr_db=30)
CONFIG = CUT.session_config(estimators=["rls"])


def write(name, scenario=CUT):
    record = simulate(scenario)
    Path(name).parent.mkdir(exist_ok=True)
    np.savetxt(name, np.column_stack([record.time_s, *record.forces]), "%.4f", ",", header="time_s,fx,fy")


def write_recordings(text):
    """Those that the examples in `text` take for granted."""
    if "cut.csv" in text:
        write("cut.csv")
        write_config(Path("cut.toml"), CONFIG)
    if "identify tool7/ " in text:
        write("tool7/cut1.csv")
        write("tool7/cut2.csv", CUT.replace(feed_per_tooth_mm=0.12, axial_depth_mm=1.5))
        Path("tool7.csv").write_text("file,fz [mm],ap [mm]\ncut1,,\ncut2,0.12,1.5\n")
    for feed in re.findall(r"\bf(\d{3})\.csv", text):
        write(f"f{feed}.csv", CUT.replace(feed_per_tooth_mm=int(feed) / 1000))


def provide_session(block, client, reader):
    """Each block gets a mill-1 of its own, which is cutting unless the block creates it."""
    session_id = reader.stand_ins["mill-1"] = uuid.uuid4().hex
    reader.stand_ins["--session part"] = f"--session {session_id}"
    if re.search(r'sessions/mill-1|\("mill-1"|producer\.', block.text) and "create_session" not in block.text:
        client.create_session(session_id, CONFIG)
        producer = reader.names["producer"] = reader.enter_context(client.producer(session_id))
        producer.send(reader.names["fx"], reader.names["fy"])
        producer.flush()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_pages_examples_work(page, service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("CHIPWATCH_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("CHIPWATCH_URL", service.url)
    write_recordings("".join(block.text for block in blocks(page)))
    fx, fy = simulate(CUT).forces
    names = {
        "config": CONFIG.model_dump(exclude_unset=True),
        "fx": fx,
        "fy": fy,
        "acquire": lambda: [(fx, fy)],
    }
    with service.client() as client, Reader({"http://127.0.0.1:8000": service.url}, names) as reader:
        names["client"] = client
        for block in blocks(page):
            provide_session(block, client, reader)
            reader.follow(block)


def test_an_example_that_has_gone_stale_is_noticed():
    with pytest.raises(Exception, match="--prot"):
        check_flags("pip install . && chipwatch serve --prot 80")
    shows("kc  2850 ± 9 N", "kc  2842 ± 12 N")
    for output in ("kc  2950 ± 12 N", "kt  2842 ± 12 N"):
        with pytest.raises(AssertionError):
            shows(output, "kc  2842 ± 12 N")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    broken = []
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
