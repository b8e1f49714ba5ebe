"""`wrom serve`, with the real UM-Bridge client and with bad requests."""

import http.client
import json
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import umbridge

from tests.support import ROOT, command
from wrom_hpc import load
from wrom_hpc.cli.main import main
from wrom_hpc.serving import server

PATH = ROOT / "tests" / "samples" / "rom-3-nonlinear.h5"
MODEL = load(PATH)
POINT = MODEL.sample(1)[0].tolist()
WITHOUT_FIREDRAKE = """
import sys
sys.modules.update(dict.fromkeys(["firedrake", "petsc4py", "mpi4py"]))
from wrom_hpc.cli.main import main
sys.exit(main())
"""


@contextmanager
def serving(*options):
    arguments = command("-c", WITHOUT_FIREDRAKE, "serve", PATH, "--port", "0", *options)
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        line = next(line for line in process.stderr if "serving" in line)
        try:
            assert "at http://127.0.0.1:" in line
            yield int(line.rpartition(":")[2])
        finally:
            process.terminate()
        assert "Traceback" not in process.communicate(timeout=10)[1] and process.returncode == 0


@pytest.fixture(scope="module")
def port():
    with serving() as port:
        yield port


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def post(port, path, body):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=5)
    connection.request("POST", path, body if isinstance(body, bytes) else json.dumps(body))
    with connection.getresponse() as response:
        status, answer = response.status, json.loads(response.read())
    connection.close()
    return status, answer


def test_twenty_real_clients_at_once(port):
    def use(seed):
        client = umbridge.HTTPModel(f"http://127.0.0.1:{port}", "forward")
        inputs, outputs = len(MODEL.parameter_names), len(MODEL.output_names)
        assert (client.get_input_sizes(), client.get_output_sizes()) == ([inputs], [outputs])
        for point in MODEL.sample(4, seed):
            given, matrix = [point.tolist()], np.array([*MODEL.jacobian(point).values()])
            sens, vec = np.arange(1.0, outputs + 1), np.arange(1.0, inputs + 1)
            assert client(given)[0] == pytest.approx([*MODEL.outputs(point).values()], rel=1e-12)
            assert client.gradient(0, 0, given, sens.tolist()) == pytest.approx(sens @ matrix)
            assert client.apply_jacobian(0, 0, given, vec.tolist()) == pytest.approx(matrix @ vec)
        assert client(given, {"size": 1})[0] == pytest.approx([*MODEL.outputs(point, 1).values()])
        return client.supports_apply_hessian()

    with ThreadPoolExecutor(20) as pool:
        assert list(pool.map(use, range(20))) == [False] * 20


GOOD = {"name": "forward", "input": [POINT], "inWrt": 0, "outWrt": 0}
BAD = [
    ("/Evaluate", b"{", 400, "InvalidInput"),
    ("/Evaluate", b"\xff\xfe\xfd", 400, "InvalidInput"),
    ("/Evaluate", b"[" * 200_000, 400, "InvalidInput"),
    ("/Evaluate", b" " * (3 * server.MOST_BYTES), 413, "InvalidInput"),
    ("/Evaluate", [], 400, "InvalidInput"),
    ("/Evaluate", GOOD | {"name": "other"}, 400, "ModelNotFound"),
    ("/Evaluate", GOOD | {"input": POINT}, 400, "InvalidInput"),
    ("/Evaluate", GOOD | {"input": [POINT[1:]]}, 400, "InvalidInput"),
    *(
        ("/Evaluate", GOOD | {"input": [[value, *POINT[1:]]]}, 400, "InvalidInput")
        for value in (float("nan"), True, "1", None, [1], 10**400, -1e9)
    ),
    *(
        ("/Evaluate", GOOD | {"config": c}, 400, "InvalidInput")
        for c in ([1], {"size": 999}, {"size": 1.5}, {"size": [1, 2]})
    ),
    ("/Gradient", GOOD, 400, "InvalidInput"),
    ("/ApplyJacobian", GOOD | {"vec": POINT, "inWrt": 1}, 400, "InvalidInput"),
    ("/ApplyHessian", GOOD, 400, "UnsupportedFeature"),
    ("/Other", GOOD, 404, "InvalidInput"),
]


def test_a_bad_request_gets_the_protocols_error_and_the_next_its_answer(port):
    for path, body, status, kind in BAD:
        found, answer = post(port, path, body)
        assert (found, answer["error"]["type"]) == (status, kind), (path, str(body)[:99])
        assert post(port, "/Evaluate", GOOD)[1].keys() == {"output"}
    outside = GOOD | {"input": [[3.01, *POINT[1:]]]}
    assert "outside the parameters' bounds" in post(port, "/Evaluate", outside)[1]["warnings"][0]


@contextmanager
def running(model=MODEL):
    with server.Server(model, "127.0.0.1", 0) as own:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield own.server_address
        own.shutdown()


def test_a_request_that_is_not_http_or_never_ends(monkeypatch):
    monkeypatch.setattr(server, "SECONDS", 0.5)
    start = b"POST /Evaluate HTTP/1.1\r\n"
    with running() as address:
        for text, status in (
            (b"hello there, you\r\n\r\n", b"400"),
            (start + b"\r\n", b"411"),
            (start + b"Content-Length: -1\r\n\r\n", b"411"),
            (start + b"Content-Length: 99999999999\r\n\r\n", b"413"),
            (start + b"Content-Length: 9\r\n\r\n{", b"408"),
        ):
            with socket.create_connection(address, timeout=5) as connection:
                connection.sendall(text)
                assert post(address[1], "/Evaluate", GOOD)[0] == 200
                answer = connection.makefile("rb").read()
            assert answer.split()[1] == status and b'"InvalidInput"' in answer


def test_the_json_that_r_and_matlab_write(port):
    def evaluate(config):
        return post(port, "/Evaluate", GOOD | {"config": config})[1]["output"][0]

    assert evaluate([]) == pytest.approx([*MODEL.outputs(POINT).values()], rel=1e-12)
    assert evaluate({"size": [1]}) == pytest.approx([*MODEL.outputs(POINT, 1).values()], rel=1e-12)
    single = load(ROOT / "tests" / "samples" / "rom-1-thermal-block.h5")
    point = single.sample(1)[0].tolist()
    with running(single) as address:
        answer = post(address[1], "/Gradient", GOOD | {"input": [point], "sens": 2})[1]
    assert answer["output"] == pytest.approx(2 * single.jacobian(point)["integral"], rel=1e-12)


def test_a_strict_server_sends_only_the_protocols_keys_and_warns_in_a_header():
    vectors = {"sens": [1] * len(MODEL.output_names), "vec": POINT}
    outside = json.dumps(GOOD | vectors | {"input": [[3.01, *POINT[1:]]]})
    with serving("--strict") as port:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=5)
        for path in "/Evaluate", "/Gradient", "/ApplyJacobian":
            connection.request("POST", path, outside)
            with connection.getresponse() as response:
                assert json.loads(response.read()).keys() == {"output"}
                assert "outside the" in json.loads(response.headers["Wrom-Warnings"])[0]
        connection.close()


def test_a_port_in_use_is_named(port, capsys):
    assert main(["serve", str(PATH), "--port", str(port)]) == 2
    assert "already in use; see --host and --port" in capsys.readouterr().err


def test_another_address_says_that_there_is_no_authentication():
    """In a network of its own, so that nothing can reach it."""
    alone = ["unshare", "--map-root-user", "--net"]
    if subprocess.run([*alone, "true"], capture_output=True).returncode:
        pytest.skip("this machine gives no network namespace")
    arguments = [*alone, *command("-m", "wrom_hpc", "serve", PATH, "--host", "0.0.0.0")]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        said = ""
        while "serving" not in said and (line := process.stderr.readline()):
            said += line
        process.terminate()
    assert "has no authentication" in said and ":4242" in said
