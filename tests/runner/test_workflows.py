DOUBLE = (
    """echo "{\\"output\\": $(( $(cat) * 2 )), \\"cost_usd\\": 0.1, \\"tokens\\": 5}" > $TRIGGERD_RESULT"""
)


async def test_each_output_is_the_next_input_through_nested_workflows_and_costs_add_up(rig):
    rig.agent("double", command=DOUBLE)
    rig.agent("twice", steps=["double", "double"])
    outcome = await rig.run(steps=["double", "twice"], prompt="3")
    assert (outcome.status, outcome.output, outcome.cost_usd, outcome.tokens) == ("completed", 24, 0.3, 15)
    assert [(name, data["tokens"]) for name, data in rig.steps] == [*[("double", 5)] * 3, ("twice", 10)]


async def test_a_member_that_cannot_run_ends_the_workflow_and_keeps_the_cost_so_far(rig):
    rig.agent("double", command=DOUBLE)
    rig.agent("broken", command=["no-such-program"])
    outcome = await rig.run(steps=["double", "broken", "double"], variables={"input": 1})
    assert (outcome.status, outcome.cost_usd) == ("failed", 0.1)
    assert outcome.summary.startswith("broken: the program 'no-such-program'")
    assert [data["status"] for _, data in rig.steps] == ["completed", "failed"]


async def test_members_share_the_workspace_and_keep_their_own_settings(rig):
    rig.secrets = {"KEY": "the-key"}
    rig.agent("write", command="echo $A$B$KEY > note", env={"B": "own"}, secrets=["KEY"])
    rig.agent("read", command="echo $(cat note) $A$B$KEY", workspace="temp")
    outcome = await rig.run(steps=["write", "read"], env={"A": "a", "B": "b"}, workspace="temp")
    assert outcome.summary == "aown*** ab"


async def test_the_shorter_of_the_workflows_and_the_members_timeouts_holds(rig):
    for member, workflow in [(0.05, 999), (999, 0.05)]:
        rig.agent("slow", command="sleep 999", timeout=member)
        outcome = await rig.run(steps=["slow"], timeout=workflow)
        assert (outcome.status, outcome.summary) == ("timed_out", "slow: timed out after 50ms")
