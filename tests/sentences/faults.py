from pathlib import Path

import swcore


def fault(name, **changes):
    path = Path(__file__).with_name("scenarios") / f"{name}.toml"
    return swcore.load_scenario(swcore.load_scenario(path).to_dict() | changes)
