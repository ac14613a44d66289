from importlib.resources import files


def test_the_page_comes_with_a_policy_that_allows_only_its_own_host(service):
    with service.http() as http:
        response = http.get("/")
        assert http.head("/").status_code == 200
    policy = dict(part.split(maxsplit=1) for part in response.headers["content-security-policy"].split("; "))
    assert response.headers["content-type"].startswith("text/html")
    assert policy["default-src"] == "'none'"
    assert {value for name, value in policy.items() if name.endswith("-src")} == {"'none'", "'self'"}


def test_uplot_is_the_installed_packages_own_file(service):
    with service.http() as http:
        response = http.get("/page/uPlot.iife.js")
    assert response.content == (files("uplot") / "static" / "uPlot.iife.js").read_bytes()
    assert response.headers["content-type"].startswith("text/javascript")


def test_a_file_is_sent_again_only_if_the_browser_holds_another_version(service):
    with service.http() as http:
        tag = http.get("/page/main.js").headers["etag"]
        assert http.get("/page/main.js", headers={"If-None-Match": tag}).status_code == 304
        assert http.get("/page/feed.js", headers={"If-None-Match": tag}).status_code == 200


def test_nothing_but_the_pages_files_is_served(service):
    with service.http() as http:
        for name in ("__init__.py", "..%2F__init__.py", "nothing.js"):
            assert http.get(f"/page/{name}").json()["code"] == "not_found"
