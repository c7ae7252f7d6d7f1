"""Install the torch extra if pip can do so without any CUDA package. `make test` runs this."""

import json
import re
import subprocess
import sys

OPTIONS = ["--quiet", "--no-compile", "--constraint", "constraints.txt"]
PIP = [sys.executable, "-m", "pip", "install", *OPTIONS]


def offers_cpu_build():
    command = [*PIP, "--dry-run", "--no-deps", "--ignore-installed", "--report", "-", "torch"]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        return False
    needs = json.loads(result.stdout)["install"][0]["metadata"].get("requires_dist", [])
    return sys.platform != "linux" or not any(re.match("nvidia|cuda", need) for need in needs)


if __name__ == "__main__":
    if offers_cpu_build():
        subprocess.run([*PIP, "torch", "pykeops"], check=True)
    else:
        print("pip offers no CPU build of torch here; docs/architecture.md says how to add one.")
