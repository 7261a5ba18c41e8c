"""Holds a run open, so that a test can speak through its own socket as the job would."""

import httpx

from tests.harness import wait_for

HOLD = 'echo "$TRIGGERD_SOCKET"; until [ -e end-$TRIGGERD_RUN_ID ]; do sleep 0.1; done'


class Held:
    def __init__(self, daemon, slug=None, run_id=None):
        self.daemon, self.id = daemon, run_id or daemon.fire(slug)["id"]
        self.socket = wait_for(lambda: daemon.output(self.id).strip(), "the job to print its socket")
        transport = httpx.HTTPTransport(uds=self.socket, verify=False)
        self.api = httpx.Client(transport=transport, base_url="http://run", timeout=60, trust_env=False)

    def ok(self, method, path, body=None, **options):
        answer = self.api.request(method, path, json=body, **options)
        assert answer.is_success, answer.text
        return answer.json()

    def refused(self, method, path, body=None, **options):
        answer = self.api.request(method, path, json=body, **options)
        assert not answer.is_success, answer.text
        return f"{answer.status_code} {answer.json()['error']['message']}"

    def schedule(self, **keys):
        return self.ok("POST", "/api/triggers", keys)["trigger"]

    def end(self):
        (self.daemon.folder / f"end-{self.id}").touch()
        return self.daemon.ended(self.id)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.api.close()
        self.end()
