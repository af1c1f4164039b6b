"""What a change takes away from users, given two descriptions by programs/names.py or commands.py."""

import math


def of_names(old, new):
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        if "is" in was and was["is"] != now.get("is"):
            yield f"{name} was {was['is']} and is {now.get('is')}"
        yield from (f"{name} lost {item}" for item in was.get("has", []) if item not in now.get("has", []))
        if (order := was.get("order")) and now.get("order", [])[: len(order)] != order:
            yield f"{name} has its fields in another order"
        if "parameters" in was:
            yield from (f"{name} {what}" for what in _of_call(was["parameters"], now.get("parameters", {})))


def _of_call(old, new):
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"lost the argument {name}"
            continue
        if was["position"] not in (None, now["position"]):
            yield f"moved the argument {name}"
        if was["by_name"] and not now["by_name"]:
            yield f"no longer takes {name} by name"
        if was["default"] not in (None, "...", now["default"]) and now["default"] is not None:
            yield f"changed the default of {name}"
    for name, now in new.items():
        if now["default"] is None and (name not in old or old[name]["default"] is not None):
            yield f"now demands {name}"


def of_commands(old, new):
    for command, flags in old.items():
        if command not in new:
            yield f"{command} is gone"
            continue
        for flag, was in flags.items():
            yield from (f"{command} {flag} {what}" for what in _of_flag(was, new[command].get(flag)))
        for flag, now in new[command].items():
            if now["required"] and not flags.get(flag, {}).get("required"):
                yield f"{command} now demands {flag}"


def _of_flag(was, now):
    if now is None:
        yield "is gone"
        return
    for fact in ("default", "values", "negates"):
        if was.get(fact) != now.get(fact) and not (fact == "default" and was["required"]):
            yield f"changed its {fact} from {was.get(fact)} to {now.get(fact)}"
    yield from (f"no longer reads {name}" for name in was["variables"] if name not in now["variables"])
    if now["choices"]:
        refused = [choice for choice in was["choices"] or ["any value"] if choice not in now["choices"]]
        yield from (f"no longer takes {choice}" for choice in refused)
    (was_least, was_most), (least, most) = _range(was), _range(now)
    if least > was_least or most < was_most:
        yield "has a narrower range"


def _range(flag):
    least, most = flag["least"], flag["most"]
    return -math.inf if least is None else least, math.inf if most is None else most
