def parent(input, ctx):
    ctx.step("asking", of="report")
    ctx.invoke("report", {"team": "dév"})
    return {"summary": "asked", "output": {"answer": [1, 2.5, None]}, "cost_usd": 0.5, "tokens": 7}
