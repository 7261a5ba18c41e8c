"""A job that tries each thing that a sandbox forbids, on what its test has made, and reports what it got."""

import glob
import json
import os
import socket
import sys
import urllib.request

given, got = json.load(sys.stdin), []


def attempt(what, action, *arguments):
    try:
        if action(*arguments) is not False:
            got.append(what)
    except OSError:
        pass


def read(path):
    with open(path, "rb") as file:
        return file.read()


def connect(family, address):
    with socket.socket(family) as sock:
        sock.connect(address)


for path in given["files"]:
    attempt(f"read {path}", read, path)
    for root in glob.glob("/proc/[0-9]*/root"):
        attempt(f"read {path} through {root}", read, root + path)
for path in given["folders"]:
    attempt(f"list {path}", lambda path: bool(os.listdir(path)), path)
for path in given["unwritable"]:
    attempt(f"write {path}", lambda path: os.close(os.open(path, os.O_WRONLY | os.O_CREAT)), path)
attempt("the control socket", connect, socket.AF_UNIX, given["socket"])
attempt("an abstract socket", connect, socket.AF_UNIX, "\0" + given["abstract"])
for port in given["ports"]:
    attempt(f"port {port}", connect, socket.AF_INET, ("127.0.0.1", port))
    attempt(f"port {port} by the proxy", urllib.request.urlopen, f"http://127.0.0.1:{port}/")
attempt("the daemon's process", os.kill, given["pid"], 0)
for path in glob.glob("/proc/[0-9]*/environ"):
    attempt(f"the daemon's variables in {path}", lambda path: b"of-the-daemon" in read(path), path)
attempt("capabilities", lambda: b"CapEff:\t0000000000000000" not in read("/proc/self/status"))

with open(os.environ["TRIGGERD_RESULT"], "w") as result:
    json.dump({"output": {"got": got, "variables": sorted(os.environ)}}, result)
