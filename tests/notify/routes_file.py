"""Writes routes files."""

import json

CONSOLE = "https://watch.example"


def write_routes(path, *entries):
    """Write a file with these routes. Each webhook is signed with the variable HOOK_SECRET."""
    routes = [{"secret_env": "HOOK_SECRET"} | one if "webhook" in one else one for one in entries]
    lines = [f'console = "{CONSOLE}"']
    for route in routes:
        lines += ["[[route]]", *(f"{key} = {json.dumps(value)}" for key, value in route.items())]
    path.write_text("\n".join(lines))
    return path
