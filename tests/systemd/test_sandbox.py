"""The `sandbox` key under the shipped units."""

REPOSITORY = """
cd /srv/scratch
runuser -u triggerd -- git init -q shop
runuser -u triggerd -- git -C shop -c user.name=a -c user.email=a@localhost commit -q --allow-empty -m Start
"""


def test_a_sandboxed_job_works_in_git_and_gets_only_what_it_was_given(service):
    service.sh(REPOSITORY)
    service.configure("""
        [agents.boxed]
        command = '''
            touch made
            for port in 8420 8421; do curl -so /dev/null -w '%{http_code} ' http://127.0.0.1:$port/nothing; done
            ls /var/lib/triggerd/logs /etc/triggerd/triggerd.toml /run/triggerd 2>&1 | grep -c 'No such'
        '''
        workspace = "git"
        repository = "/srv/scratch/shop"
        sandbox = { network = ["127.0.0.1:8420"], read = ["/etc", "/var"] }

        [[triggers]]
        slug = "boxed"
        agent = "boxed"

        [[triggers]]
        slug = "greedy"
        command = "head -c 300M /dev/zero > /tmp/in-memory"
        max_memory = "64MiB"
        sandbox = true
    """)
    run = service.finish("boxed")
    assert (run["status"], run["summary"]) == ("completed", "404 403 3")
    assert run["branch"] and "127.0.0.1:8421" in run["warnings"][0]
    assert "max_memory" in service.finish("greedy")["summary"]
    assert [each for each in service.api("/api/doctor")["findings"] if each["subject"] == "sandbox"] == []
