"""The example of docs/python.md in a real Jupyter kernel, and then a loop that is interrupted.

The stack has no Jupyter, so install it beside the stack:

    ./with-env python -m pip install --target /tmp/jupyter ipykernel
    ./with-env python benchmarks/notebook.py /tmp/jupyter
"""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import reporting

LOOP = """
for seed in (1, 2):
    changes = {"fluid.p": 2, "time.step": 2**-7, "ensemble.samples": 10**6, "ensemble.seed": seed}
    ergoflow.run(ergoflow.load_job("jobs/exp2-cavity.toml", changes), f"seed-{seed}.h5")
"""
SAVED = 'print(ergoflow.open_results("seed-1.h5")["cases/p2_n128"].attrs["samples"], "samples")'


def execute(kernel, client, code, interrupt_at=None):
    """Gives the cell's reply, and what it printed. It is interrupted once it prints a pattern."""
    printed = []

    def hear(message):
        nonlocal interrupt_at
        if message["msg_type"] == "stream" and message["content"]["name"] == "stdout":
            printed.append(message["content"]["text"])
            if interrupt_at and re.search(interrupt_at, printed[-1]):
                interrupt_at = None
                kernel.interrupt_kernel()

    reply = client.execute_interactive(code, output_hook=hear, timeout=600, stop_on_error=False)
    return reply["content"], "".join(printed)


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("jupyter", type=Path, help="the folder that holds ipykernel")
    jupyter = str(reporting.parse(parser).jupyter.resolve())
    sys.path.append(jupyter)
    os.environ["PYTHONPATH"] = os.pathsep.join([os.environ.get("PYTHONPATH", ""), jupyter])
    from jupyter_client.manager import start_new_kernel

    page = (reporting.CHECKOUT / "docs" / "python.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", page, re.S)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(reporting.JOBS, Path(folder, "jobs"))
        kernel, client = start_new_kernel(cwd=folder)
        try:
            reply, printed = execute(kernel, client, example)
            print(re.sub(r".*\r", "", printed))
            assert reply["status"] == "ok", reply
            assert printed.count("\r") > 1 and "100%" in printed

            reply, printed = execute(kernel, client, LOOP, interrupt_at=r"\d\d,\d{3} of")
            print(re.sub(r".*\r", "", printed), reply["ename"], reply["evalue"])
            assert reply["ename"] == "KeyboardInterrupt"
            assert not Path(folder, "seed-2.h5").exists()
            _, printed = execute(kernel, client, SAVED)
            print("saved:", printed)
            assert int(printed.split()[0]) > 0
        finally:
            kernel.shutdown_kernel()


if __name__ == "__main__":
    main()
