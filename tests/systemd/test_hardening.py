"""What jobs can and cannot do under the shipped units."""


def test_bubblewrap_makes_a_sandbox_with_its_own_processes_and_network(service):
    service.configure("""
        [[triggers]]
        slug = "boxed"
        command = [
            "bwrap", "--unshare-all", "--die-with-parent", "--ro-bind", "/", "/", "--proc", "/proc", "--dev", "/dev",
            "--tmpfs", "/tmp", "sh", "-c", "touch /tmp/file && echo pid $$",
        ]
    """)
    run = service.fire("boxed", wait=True)
    assert (run["status"], run["summary"]) == ("completed", "pid 2")
