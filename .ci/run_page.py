"""Runs a page's Python and its eqjax commands in the present folder, and checks the output that it shows."""

import io
import re
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

names: dict[str, object] = {}
printed = ""
for language, text in re.findall(
    r"^```(\w+)\n(.*?)^```", Path(sys.argv[1]).read_text("utf-8"), re.MULTILINE | re.DOTALL
):
    if language == "python":
        with redirect_stdout(io.StringIO()) as output:
            exec(text, names)
        printed = output.getvalue()
    elif language == "sh" and text.startswith("eqjax"):
        printed = subprocess.check_output(["sh", "-ec", text], text=True)
    elif language == "output" and (absent := [x for x in text.splitlines() if x.strip() != "..." and x not in printed]):
        sys.exit(f"The page shows lines that were not printed: {absent}")
