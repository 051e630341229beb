"""nginx, HAProxy and rsyslog log requests on loopback, and `query` reads what they wrote."""

import math
import os
import random
import re
import socket
import subprocess
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from datetime import datetime
from types import SimpleNamespace

import pytest

from tests import live
from tests.serving import tool
from tests.support import cli, free_port, json_lines, until

AGENT = 'tester "é" \\'
ENVIRONMENT = os.environ | {"TZ": "Asia/Kolkata"}
SIZES = {"/small": 10, "/large": 5000, '/a"b': 70}
NGINX = """
load_module /usr/lib/nginx/modules/ngx_http_echo_module.so;
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
  client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t;
  uwsgi_temp_path t; scgi_temp_path t;
  log_format timed '$remote_addr - $remote_user [$time_local] "$request" $status '
                   '$body_bytes_sent "$http_referer" "$http_user_agent" $request_time';
  {custom}
  server {{
    listen 127.0.0.1:{web};
    access_log nginx.log timed; access_log custom.log custom;
    access_log syslog:server=127.0.0.1:{syslog} timed;
    location / {{ echo_sleep $http_x_sleep; echo_duplicate $http_x_size x; }}
    location /gone {{ return 404 "no"; }}
  }}
}}
"""
CUSTOM = """log_format custom escape=json '$msec|$uri|"$http_user_agent" '
                                          '$status $body_bytes_sent';"""
HAPROXY = """
global
  maxconn 16
  log 127.0.0.1:{syslog} local0
listen web
  mode http
  option httplog
  option dontlognull
  option accept-invalid-http-request
  log global
  timeout connect 60s
  timeout client 60s
  timeout server 60s
  bind 127.0.0.1:{proxy}
  capture request header User-Agent len 64
  server nginx 127.0.0.1:{web}
"""
RSYSLOG = """
global(workDirectory="{folder}")
module(load="imudp")
input(type="imudp" address="127.0.0.1" port="{syslog}")
if $programname == "probe" then {{ action(type="omfile" file="{folder}/probe.log") stop }}
"""
FILES = """
if $programname == "haproxy" then action(type="omfile" file="{folder}/haproxy.log")
if $programname == "nginx" then action(type="omfile" file="{folder}/relayed.log")
action(type="omfile" file="{folder}/rfc3339.log")
action(type="omfile" file="{folder}/rfc3164.log" template="RSYSLOG_TraditionalFileFormat")
action(type="omfile" file="{folder}/rfc5424.log" template="RSYSLOG_SyslogProtocol23Format")
"""
SYSLOGS = ("rfc3339.log", "rfc3164.log", "rfc5424.log")


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def lines_in(path):
    return len(path.read_bytes().splitlines()) if path.exists() else 0


def send(port, message):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto(message, ("127.0.0.1", port))


@contextmanager
def running(folder, config, *command):
    """The command's last argument is its config's path."""
    (path := folder / f"{command[0]}.conf").write_text(config)
    with subprocess.Popen(
        [tool(command[0]), *command[1:], path], cwd=folder, env=ENVIRONMENT
    ) as server:
        try:
            yield
        finally:
            server.kill()


@contextmanager
def rsyslog(folder, actions):
    port = free_port(socket.SOCK_DGRAM)
    config = (RSYSLOG + actions).format(folder=folder, syslog=port)
    with running(folder, config, "rsyslogd", "-n", "-iNONE", "-f"):
        wait_for(
            lambda: send(port, b"<13>Jan  1 00:00:00 h probe: x") or lines_in(folder / "probe.log")
        )
        yield port


def fetch(port, path, sleep):
    """The bytes of the body, and of the whole reply."""
    headers = f"User-Agent: {AGENT}\r\nX-Sleep: {sleep}\r\nX-Size: {SIZES.get(path, 0)}"
    with socket.create_connection(("127.0.0.1", port), 60) as peer, peer.makefile("rb") as reader:
        peer.sendall(f"GET {path} HTTP/1.0\r\n{headers}\r\n\r\n".encode())
        reply = reader.read()
    return len(reply.partition(b"\r\n\r\n")[2]), len(reply)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, chance = tmp_path_factory.mktemp("site"), random.Random(0)
    with ExitStack() as stack:
        ports = {"syslog": stack.enter_context(rsyslog(folder, FILES)), "web": free_port()}
        config = NGINX.format(custom=CUSTOM, **ports)
        stack.enter_context(running(folder, config, "nginx", "-p", folder, "-e", "stderr", "-c"))
        wait_for(lambda: is_listening(ports["web"]))
        ports["proxy"] = free_port()
        stack.enter_context(running(folder, HAPROXY.format(**ports), "haproxy", "-db", "-f"))
        wait_for(lambda: is_listening(ports["proxy"]))
        requests, start = [], time.time()
        for _ in range(40):
            path = chance.choice([*SIZES, "/gone"])
            sleep = chance.choice([0.001, 0.01, 0.04]) * (path in SIZES)
            body, whole = fetch(ports["proxy"], path, sleep)
            requests.append(SimpleNamespace(path=path, sleep=sleep, body=body, whole=whole))
        counts = dict.fromkeys(SYSLOGS, 80) | {"haproxy.log": 40, "relayed.log": 40}
        wait_for(lambda: all(lines_in(folder / name) >= n for name, n in counts.items()))
    return SimpleNamespace(folder=folder, requests=requests, start=start, end=time.time())


def query(metrics, log, *flags):
    done = cli("query", metrics, log, "--json", *flags)
    assert done.returncode == 0, done.stderr
    return json_lines(done.stdout)


def p90(values):
    return sorted(values)[math.ceil(len(values) * 9 / 10) - 1]


def times_logged(folder, log):
    """Only a server knows how long it took, so its figures are read again, naively."""
    times = defaultdict(list)
    for line in (folder / log).read_text().splitlines():
        path = re.search(r"GET (\S+)", line)[1].replace("\\x22", '"').replace("#22", '"')
        timers = re.search(r"/(\d+) \d{3} ", line)
        times[path].append(int(timers[1]) / 1000 if "haproxy" in log else float(line.split()[-1]))
    return times


def assert_during_the_test(site, row):
    first = datetime.fromisoformat(row["first"]).timestamp()
    assert site.start - 2 <= first <= site.end


@pytest.mark.parametrize("log", ["nginx.log", "relayed.log", "haproxy.log"])
def test_counts_bytes_and_percentiles_by_path(site, log):
    metrics = "n=count, bytes=sum(bytes), slow=p90(request_time), first=min(ts)"
    zone = ["--set", "time_zone=Asia/Kolkata"] * (log == "haproxy.log")
    rows = query(metrics, site.folder / log, "--by", "path,status", *zone)
    assert {row["path"] for row in rows} == {*SIZES, "/gone"}
    logged = times_logged(site.folder, log)
    for row in rows:
        made = [each for each in site.requests if each.path == row["path"]]
        assert (row["n"], row["status"]) == (len(made), 200 if row["path"] in SIZES else 404)
        slow = row["slow"][0]["value"]
        assert slow == p90(logged[row["path"]]) >= p90([each.sleep for each in made]) - 0.005
        assert_during_the_test(site, row)
        if log == "haproxy.log":  # it counts headers too, in a form of its own
            assert row["bytes"] == pytest.approx(sum(r.whole for r in made), abs=32 * len(made))
        else:
            assert row["bytes"] == sum(each.body for each in made)


@pytest.mark.parametrize(
    ("log", "field", "flags"),
    [
        ("nginx.log", "user_agent", []),
        ("haproxy.log", "captures", []),
        (
            "custom.log",
            "user_agent",
            ["--set=format.type=nginx", f"--set=format.log_format={CUSTOM}"],
        ),
    ],
)
def test_each_servers_escapes_are_undone(site, log, field, flags):
    [row] = query("n=count", site.folder / log, "--by", field, *flags)
    assert (row[field], row["n"]) == (AGENT, 40)


@pytest.mark.parametrize("log", SYSLOGS)
def test_rsyslogs_files(site, log):
    flags = "--by", "app", "--set", "time_zone=Asia/Kolkata"
    rows = query("n=count, first=min(ts)", site.folder / log, *flags)
    assert {row["app"]: row["n"] for row in rows} == {"nginx": 40, "haproxy": 40}
    for row in rows:
        assert_during_the_test(site, row)


@pytest.mark.parametrize("framing", ["traditional", "octet-counted"])
async def test_rsyslog_forwards_over_tcp(tmp_path, framing):
    async with live.running({"type": "tcp", "listen": 0, "format": "syslog"}) as run:
        forward = (
            f'action(type="omfwd" target="127.0.0.1" port="{run.address[1]}" protocol="tcp" '
            f'TCP_Framing="{framing}" template="RSYSLOG_SyslogProtocol23Format")'
        )
        with rsyslog(tmp_path, forward) as relay:
            for n in range(20):
                send(relay, f'<27>1 2026-01-05T10:00:00Z gw app 7 - [a@1 n="{n}"] é {n}'.encode())
            await until(lambda: len(run.rows) >= 20)
    found = sorted((row["a@1.n"], row["severity"], row["message"]) for row in run.rows)
    assert found == [(n, "err", f"é {n}") for n in range(20)]
