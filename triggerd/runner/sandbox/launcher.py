"""The first program inside a sandbox. It says that the sandbox stands, and becomes the job.

It runs under the system's Python where there is one, which may be old, and imports little since every start
waits for it. Its arguments are a socket to the runner, a file with the plan, and the job's own.
"""

import _signal  # type: ignore[import-not-found]
import _socket
import marshal
import os
import sys


def furnish(home: bytes, files: "dict[bytes, bytes | None]") -> None:
    """Done in here, where a link that an earlier step left in the home leads nowhere that matters."""
    for name, content in files.items():
        path = os.path.join(home, name)
        if os.path.lexists(path):
            os.unlink(path)
        if content is not None:
            os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(content)


def main() -> None:
    runner, argv = _socket.socket(fileno=int(sys.argv[1])), sys.argv[3:]
    os.set_inheritable(runner.fileno(), False)
    with open(int(sys.argv[2]), "rb") as file:
        env, files, proxy_port = marshal.load(file)
    furnish(env[b"HOME"], files)
    handed = []
    if proxy_port:  # the runner accepts on it from outside, so nothing of the proxy runs in here
        listener = _socket.socket()
        listener.bind(("127.0.0.1", proxy_port))
        listener.listen(256)
        handed = [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, listener.fileno().to_bytes(4, sys.byteorder))]
    runner.sendmsg([b"ready"], handed)
    env.update((name, value) for name, value in os.environb.items() if name.startswith(b"TRIGGERD_JOB_"))
    for name in ("SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGPIPE", "SIGXFSZ"):
        _signal.signal(getattr(_signal, name), _signal.SIG_DFL)
    try:
        os.execvpe(argv[0], argv, env)
    except OSError as error:
        runner.send(str(error.errno).encode())
        os._exit(127)


if __name__ == "__main__":
    main()
