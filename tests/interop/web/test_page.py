"""The quick start's page in Chromium. The tests share one robot and one tab, in order."""

import contextlib
import os
import shutil
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families
from prometheus_client.samples import Sample
from selenium.webdriver import ActionChains, ChromeOptions, ChromeService, Keys
from selenium.webdriver.chrome.webdriver import WebDriver
from selenium.webdriver.common.by import By
from selenium.webdriver.remote.webelement import WebElement

from robot_broker import BrokerError, Client

ADDRESS = "http://127.0.0.1:8717/"


def until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


def metrics() -> dict[str, list[Sample]]:
    with urllib.request.urlopen(ADDRESS + "metrics") as response:
        families = text_string_to_metric_families(response.read().decode())  # type: ignore[no-untyped-call]
    return {family.name: family.samples for family in families}


class Robot:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen(self.command("--routes", "robot.ron"), cwd=self.folder)
        until("the broker answers", self.connect)

    def connect(self) -> bool:
        with contextlib.suppress(BrokerError):
            self.client = Client(self.folder / "control.sock")
            return bool(self.client.status())
        return False

    def stop(self) -> None:
        self.process.terminate()
        assert self.process.wait(30) == 0

    def command(self, *arguments: str) -> list[str]:
        return ["broker", *arguments, "--control", str(self.folder / "control.sock")]

    def swap(self, instance: str) -> None:
        [path] = [p["path"] for p in self.client.status()["plugins"] if p["name"] == instance]
        subprocess.run(self.command("swap", instance, path), check=True)

    def speed(self) -> float:
        with self.client.subscribe("base.odom") as odometry:
            return float(odometry.receive(30).message["twist"]["twist"]["linear"]["x"])


class Tab:
    def __init__(self, driver: WebDriver) -> None:
        self.driver = driver

    def find(self, selector: str) -> WebElement:
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def shows(self, selector: str, text: str) -> None:
        until(f"{selector} shows {text}", lambda: text in self.find(selector).text)

    def push_joystick(self, x: int = 0) -> None:
        ActionChains(self.driver).click_and_hold(self.find("#pad")).move_by_offset(x, -60).perform()

    def resize(self, width: int, height: int) -> None:
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def photograph(self, name: str) -> None:
        if folder := os.environ.get("SCREENSHOTS"):
            self.driver.save_screenshot(f"{folder}/{name}.png")


@pytest.fixture(scope="module")
def robot(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Robot]:
    folder = tmp_path_factory.mktemp("robot")
    shutil.copytree(Path(__file__).parents[3] / "config", folder, dirs_exist_ok=True)
    running = Robot(folder)
    yield running
    running.stop()


@pytest.fixture(scope="module")
def tab(robot: Robot) -> Iterator[Tab]:
    options = ChromeOptions()
    for flag in ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with WebDriver(options, ChromeService(shutil.which("chromedriver"))) as driver:
        opened = Tab(driver)
        opened.resize(1360, 1000)
        driver.get(ADDRESS)
        opened.shows("#health", "instances running")
        yield opened
        logged = driver.execute("getLog", {"type": "browser"})["value"]
        assert [line for line in logged if line["source"] != "network"] == []


def test_the_page_shows_the_robot_and_keeps_text_as_text(robot: Robot, tab: Tab) -> None:
    tab.shows("#graph", "modrob_sim")
    tab.shows("#grip", "mm open")
    robot.client.call("modrob_sim.attach", {"module": 134})
    tab.shows("#modules", "134")
    name = "<img src=x onerror=alert(1)>"
    robot.client.call(
        "blackboard.set", {"names": [name], "rostypes": ["std_msgs/Empty"], "msgs": ["{}"]}
    )
    tab.shows("#board", name)
    assert not tab.driver.find_elements(By.CSS_SELECTOR, "main img")
    robot.client.call("blackboard.delete", {"var_names": [name]})


def test_a_port_shows_its_messages_and_a_field_is_plotted(tab: Tab) -> None:
    tab.find('[data-name="gripper"]').click()
    tab.find('#ports [title*="hand_state"]').click()
    tab.shows("#fields", "effort.0")
    tab.find('[data-name="base"]').click()
    tab.find('#ports [title*="odom"]').click()
    tab.shows("#fields", "child_frame_id")
    tab.find('#fields [title^="pose.pose.position.x"]').click()
    assert tab.find("#plot canvas").is_displayed()


def test_the_joystick_drives_until_it_is_let_go(robot: Robot, tab: Tab) -> None:
    tab.push_joystick(x=-20)
    until("it drives", lambda: robot.speed() > 0.05)
    tab.shows("#driver", "web is in control")
    until("the path grows", lambda: not tab.find("#pose").text.startswith("x 0.0"))
    robot.swap("base")
    tab.shows("#events", "base was swapped")
    tab.photograph("desktop")
    ActionChains(tab.driver).release().perform()
    until("it stands", lambda: robot.speed() == 0)


def test_the_stop_latches_and_its_release_moves_nothing(robot: Robot, tab: Tab) -> None:
    ActionChains(tab.driver).key_down(Keys.ARROW_UP).perform()
    until("it drives", lambda: robot.speed() > 0.05)
    tab.find("#stop").click()
    tab.shows("#health", "Stopped")
    until("it stands", lambda: robot.speed() == 0)
    tab.photograph("stopped")
    tab.find("#release").click()
    tab.shows("#driver", "standing by")
    assert [robot.speed() for _ in range(20)] == [0] * 20
    ActionChains(tab.driver).key_up(Keys.ARROW_UP).perform()


def test_a_stop_from_elsewhere_shows_who_when_and_why(robot: Robot, tab: Tab) -> None:
    robot.client.stop("a <b>person</b> is near")
    stop = robot.client.status()["stop"]
    tab.shows("#latch", f"Stopped by {stop['by']} at ")
    tab.shows("#latch", time.strftime("%Y"))
    tab.shows("#latch", ": a <b>person</b> is near")
    [since] = metrics()["broker_stop_time_seconds"]
    assert since.labels == {"by": stop["by"], "reason": stop["reason"]}
    assert abs(since.value - time.time()) < 600
    tab.find("#release").click()
    until("the banner is gone", lambda: not tab.find("#latch").is_displayed())
    assert not robot.client.status()["stop"]["latched"]


def test_hiding_the_tab_stops_the_robot(robot: Robot, tab: Tab) -> None:
    ActionChains(tab.driver).key_down(Keys.ARROW_DOWN).perform()
    until("it drives", lambda: robot.speed() < -0.05)
    page = tab.driver.current_window_handle
    tab.driver.switch_to.new_window("tab")
    until("it stands", lambda: robot.speed() == 0)
    assert [robot.speed() for _ in range(60)] == [0] * 60
    tab.driver.close()
    tab.driver.switch_to.window(page)
    ActionChains(tab.driver).key_up(Keys.ARROW_DOWN).perform()


def test_it_fits_a_phone_and_a_finger_drives(robot: Robot, tab: Tab) -> None:
    tab.resize(390, 844)
    assert tab.driver.execute_script("scrollTo(0, 0); return document.body.scrollWidth") <= 390
    pad = tab.find("#pad").rect
    finger = {"x": pad["x"] + pad["width"] / 2, "y": pad["y"] + 20}
    touch = "Input.dispatchTouchEvent"
    tab.driver.execute_cdp_cmd(touch, {"type": "touchStart", "touchPoints": [finger]})
    until("it drives", lambda: robot.speed() > 0.05)
    tab.photograph("phone")
    tab.driver.execute_cdp_cmd(touch, {"type": "touchEnd", "touchPoints": []})
    until("it stands", lambda: robot.speed() == 0)


def test_prometheus_reads_the_metrics(robot: Robot) -> None:
    swaps = {sample.labels["name"]: sample.value for sample in metrics()["broker_instance_swaps"]}
    assert swaps["base"] == 1
    with urllib.request.urlopen(ADDRESS + "healthz") as response:
        assert response.read() == b"ok\n"


def test_it_reconnects_after_its_own_swap_and_a_restart(robot: Robot, tab: Tab) -> None:
    robot.swap("web")
    tab.shows("#events", "web was swapped")
    robot.stop()
    tab.shows("#offline", "Disconnected")
    tab.find("#stop").click()
    tab.photograph("disconnected")
    robot.start()
    tab.shows("#events", "The broker has started again")
    tab.shows("#health", "Stopped")
