import json

from tests.engine.rig import hook
from triggerd.engine.fires.payloads import PART
from triggerd.model.bodies.raw import RawBody
from triggerd.model.fire import Fire, Payload, read_payload

LARGE = json.dumps({"list": list(range(PART // 3)), "ref": "main"}).encode() + b" "


async def deliver(rig, delivery_id):
    payload = Payload(body=RawBody.of(LARGE, "application/json"), input_name="body")
    fire = Fire(source="webhook", payload=payload, delivery_id=delivery_id)
    return await rig.engine.fire(rig.engine.triggers["t"], fire)


async def stored_bytes(rig):
    query = "SELECT (SELECT total(length(data)) FROM payload_parts) + total(length(payload)) FROM payloads"
    return await rig.engine.db.write(lambda tx: tx.runs.db.execute(query).fetchone()[0])


async def test_a_large_body_is_stored_once_and_goes_with_its_run(rig):
    command = ["sh", "-c", 'cp "$TRIGGERD_BODY" "$0"; cat >input', "{{ body.ref }}"]
    async with rig.up(hook(command=command, filter="body.list.2 = 2")):
        first, again = await deliver(rig, "same"), await deliver(rig, "same")
        assert (again.status, await rig.settled()) == ("duplicate", ["completed"])
        assert (rig.folder / "main").read_bytes() == LARGE
        assert json.loads((rig.folder / "input").read_bytes()) == json.loads(LARGE)
        assert len(LARGE) < await stored_bytes(rig) < len(LARGE) + 1000
        await rig.engine.db.write(lambda tx: tx.uploads.add_part(1, memoryview(LARGE)))  # as a crash leaves
    async with rig.up():
        assert await stored_bytes(rig) < len(LARGE) + 1000
        stored = await rig.engine.db.read(lambda tables: tables.runs.payload(first.run_id))
        assert bytes(read_payload(stored).body) == LARGE
        await rig.engine.db.write(lambda tx: tx.history.delete([first.run_id]))
        assert await stored_bytes(rig) == 0


async def test_a_payload_from_before_bodies_were_kept_replays_with_its_json_as_the_body(rig):
    released = b'{"input":{"a":1.5},"input_name":"body","context":{"query":{"q":"x"}}}'
    command = ["sh", "-c", 'echo "$0" $(cat "$TRIGGERD_BODY")', "{{ body.a }} {{ query.q }} {{ raw_body }}"]
    async with rig.up(hook(command=command)):
        receipt = await rig.engine.fire_by_request("t", Fire(source="replay", payload=read_payload(released)))
        assert (await rig.engine.ended(receipt.run_id)).summary == '1.5 x {"a":1.5} {"a":1.5}'
