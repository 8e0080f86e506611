"""The explorer in a real JupyterLab, driven by headless Chromium."""

import json
import os
import secrets
import subprocess
import sys
import time
from contextlib import contextmanager

import nbformat
import pytest
from browser import chromium_page

PATIENCE = 180  # seconds; a cold cache has the solvers to compile
CELL = """
import popmodels as pm
model = pm.Model(
    {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - m)"}, {"K": 2.5, "m": 1}, initial={"x": 1, "y": 1}
)
explorer = pm.explore(model, presets={"Odd": {"K": 3.14159265, "t": 77}}, ranges={"K": (1, 8)}, t=30)
explorer
"""


@contextmanager
def jupyterlab(folder):
    """Serve ``folder`` on loopback, apart from the user's settings, and give the address of its notebook."""
    pytest.importorskip("jupyterlab", reason="this test needs JupyterLab: pip install jupyterlab")
    token = secrets.token_hex()
    places = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = os.environ | {name: str(folder / name) for name in places} | {"JUPYTER_TOKEN": token}
    environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    settings = folder / "JUPYTER_CONFIG_DIR/lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    quiet = json.dumps({"fetchNews": "false", "checkForUpdates": False})
    (settings / "notification.jupyterlab-settings").write_text(quiet, encoding="utf-8")
    options = [
        *(
            "--no-browser",
            "--allow-root",
            "--ip=127.0.0.1",
            "--ServerApp.port=0",
            "--LabApp.expose_app_in_browser=True",
        ),
        *("--LabApp.news_url=None", "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"),
        "--LabApp.extension_manager=readonly",
    ]
    with open(folder / "log", "wb") as log:
        command = [sys.executable, "-m", "jupyterlab", *options]
        server = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + PATIENCE
        while not (files := [f for f in folder.glob("JUPYTER_RUNTIME_DIR/jpserver-*.json") if f.stat().st_size]):
            assert server.poll() is None and time.monotonic() < deadline, (folder / "log").read_text(encoding="utf-8")
            time.sleep(0.2)
        port = json.loads(files[0].read_text(encoding="utf-8"))["port"]
        yield f"http://127.0.0.1:{port}/lab/tree/explore.ipynb?token={token}"
    finally:
        server.terminate()
        try:
            server.wait(30)
        finally:
            server.kill()


def test_moving_a_slider_changes_the_numbers(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL.strip())])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, tmp_path / "explore.ipynb")
    with chromium_page(1700, 1000) as page, jupyterlab(tmp_path) as address:
        from playwright.sync_api import expect

        expect.set_options(timeout=PATIENCE * 1000)
        page.set_default_timeout(PATIENCE * 1000)
        page.goto(address)
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status == 'idle'"
        )
        page.evaluate("window.jupyterapp.commands.execute('notebook:run-all-cells')")
        output = page.locator(".jp-OutputArea")
        table, pictures, box = (
            output.locator("table"),
            output.locator("img"),
            output.locator("input[type=number]").first,
        )
        expect(table).to_contain_text("1.2")  # y = 2 (1 - 1/K) where both are present
        expect(pictures).to_have_count(2, timeout=30_000)
        before = pictures.last.get_attribute("src")

        handle = output.locator(".noUi-handle").first
        handle.hover()
        page.mouse.down()
        page.mouse.move(1600, handle.bounding_box()["y"], steps=5)
        page.mouse.up()
        expect(box).to_have_value("8")
        expect(table).to_contain_text("1.75")
        expect(pictures).to_have_count(2)
        assert pictures.last.get_attribute("src") != before

        for slider in (handle, output.locator(".noUi-handle").last):  # K, and the end time, which stops short of 0
            slider.hover()
            page.mouse.down()
            page.mouse.move(0, slider.bounding_box()["y"], steps=5)
            page.mouse.up()
            expect(output.locator("input[type=number]").nth(0 if slider is handle else -1)).to_have_value("1")
        expect(output).to_contain_text("At t = 1:")
        expect(output.get_by_role("alert")).to_have_count(0)

        box.fill("0")
        box.press("Enter")
        expect(output.get_by_role("alert")).to_contain_text("fail at K = 0: a rate is not finite")
        expect(table).to_be_hidden()

        output.locator("select").select_option(label="Odd")
        expect(output).to_contain_text("At t = 77")
        expect(output.get_by_role("alert")).to_have_count(0)
        page.wait_for_timeout(1000)  # time enough for the slider to send back a rounded value, if it were going to
        expect(box).to_have_value("3.14159265", timeout=1000)
        expect(output.locator("select")).to_have_value("Odd", timeout=1000)

        def tops():
            return [round(part.bounding_box()["y"]) for part in (pictures.first, pictures.last)]

        page.screenshot(path=tmp_path / "wide.png")
        assert tops()[0] == tops()[1] and table.bounding_box()["x"] > pictures.last.bounding_box()["x"]
        page.set_viewport_size({"width": 800, "height": 1800})
        page.wait_for_timeout(500)
        page.screenshot(path=tmp_path / "narrow.png")
        assert tops()[0] < tops()[1]
