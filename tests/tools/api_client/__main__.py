import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from compatibility.harness import ENVIRONMENT, Broken, Lab, Switch

from .calls import call_everything
from .client import Api

# On a loaded machine, a late probe would end the relayed session.
ENVIRONMENT["ISCSI_SWITCH_PATH_TIMEOUT"] = "1h"

with ExitStack() as cleanup:
    lab = Lab(Path(cleanup.enter_context(TemporaryDirectory())), cleanup)
    try:
        front, back = (Switch(lab, Path(sys.argv[1]).resolve(), name) for name in ("front", "back"))
        api = Api(front)
        call_everything(api, front, back)
        print(api.check_coverage())
    except Broken as error:
        sys.exit(str(error))
