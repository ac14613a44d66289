import subprocess
import sys

from chipwatch.storage.sqlite.file import FILE_NAME
from tests.support.service import Service, clean_environment


def refusal(folder, *flags):
    command = [sys.executable, "-m", "chipwatch", "serve", "--port", "0", "--data-dir", folder, *flags]
    done = subprocess.run(
        list(map(str, command)), env=clean_environment(), capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    return done.stderr


def test_a_damaged_store_stops_the_start_with_one_clear_line(tmp_path):
    (tmp_path / FILE_NAME).write_text("something else")
    assert "is damaged" in refusal(tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(FILE_NAME, "something else")]


def test_a_port_or_a_store_in_use_is_explained(service, tmp_path):
    assert f"cannot listen on 127.0.0.1, port {service.port}" in refusal(tmp_path, "--port", service.port)
    assert "another chipwatch service" in refusal(service.data_dir)


def test_the_service_answers_while_it_compiles_and_stops_without_waiting_for_it(tmp_path):
    service = Service(tmp_path, env={"NUMBA_CACHE_DIR": str(tmp_path / "cold")}).start(wait=False)
    try:
        with service.http() as http:
            assert http.get("/healthz").status_code == 200
            waiting = http.get("/readyz")
            assert (waiting.status_code, waiting.json()["code"]) == (503, "not_ready")
            assert http.get("/v1/sessions").json() == {"items": []}
        assert service.stop() == 0
        assert "Ready" not in service.log
    finally:
        service.kill()
